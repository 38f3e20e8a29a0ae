"""What goes into a hasher's `_learn`, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import take_rows
from mgbo_hash.features.reduction import Reduced
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.encoding import HashFunction, encode
from mgbo_hash.hashers.known_links import KnownLinks
from mgbo_hash.metrics.constraints import Violation, constraint_violation
from mgbo_hash.optimize import Result


@dataclass(frozen=True)
class Inputs:
    """What `BaseHashing._learn` is given."""

    scaled: ScaledRows  # The training rows.
    labels: Any  # Their `Labels`, or None.
    all_labels: Any  # Those of all rows, before ``max_samples``.
    links: KnownLinks | None  # Those among the training rows, if there are any.
    X: Any  # X and y as the user gave them.
    y: Any
    rows: np.ndarray | None  # Which rows of those are the training rows; None for all.
    previous: Any  # The fitted estimator under a warm start, or None.

    def as_before(self) -> ScaledRows:
        """The training rows under the previous model's scaler."""
        return ScaledRows(self.scaled.X, self.previous.scaler_)

    def old_values(self, rows: np.ndarray | slice) -> np.ndarray:
        """The previous model's decision values of some training rows."""
        n_bits = self.previous.training_codes_.shape[1]
        scaled = self.as_before().subset(rows)
        return encode(scaled, self.previous.hash_function_, n_bits, as_codes=False)

    def given_X(self) -> Any:
        """The training rows in the user's own container and units."""
        return take_rows(self.X, self.rows)

    def given_y(self) -> Any:
        """Their labels, likewise."""
        return None if self.y is None else take_rows(self.y, self.rows)


class Solution(NamedTuple):
    """The solver's run, by the names of the attributes that it becomes."""

    training_codes_: np.ndarray
    violation_: Violation
    objective_: float
    n_iter_: int
    history_: dict[str, np.ndarray]

    @classmethod
    def of(cls, results: list[Result], offset: float) -> "Solution":
        """From the runs for groups of bits. ``offset`` is added to the objective for each bit."""
        codes = np.hstack([result.codes for result in results])
        history = {
            name: np.concatenate([result.history[name] for result in results])
            for name in results[0].history
        }
        return cls(
            training_codes_=codes,
            violation_=constraint_violation(codes),
            objective_=offset + sum(result.objective for result in results) / codes.shape[1],
            n_iter_=len(history["value"]),
            history_=history,
        )


@dataclass(frozen=True)
class Steps:
    """What a hasher lends to a method: the steps that all methods share, under its settings."""

    n_bits: int
    verbose: bool
    rng: np.random.Generator
    solve: Callable[..., Solution]  # `BaseHashing._solve`
    reduce: Callable[..., Reduced]  # `BaseHashing._reduce`


@dataclass(frozen=True)
class Learned:
    """What `BaseHashing._learn` makes."""

    solution: Solution
    hash_function: HashFunction
    # Further fitted attributes, by name.
    attributes: dict[str, Any] = field(default_factory=dict)
    # The training rows that the solver saw, if it saw only some.
    solved_rows: np.ndarray | None = None
