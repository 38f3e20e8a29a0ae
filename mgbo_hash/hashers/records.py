"""What goes into a hasher's `_learn`, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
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
class Learned:
    """What `BaseHashing._learn` makes."""

    solution: Solution
    hash_function: HashFunction
    # Further fitted attributes, by name.
    attributes: dict[str, Any] = field(default_factory=dict)
    # The training rows that the solver saw, if it saw only some.
    solved_rows: np.ndarray | None = None


@dataclass(frozen=True)
class TrainingRows:
    """n scaled rows, their (n,) weights if those differ, and their principal components."""

    scaled: ScaledRows
    reduce: Callable[[], Reduced]
    sample_weight: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.scaled)

    @cached_property
    def reduced(self) -> Reduced:
        """Found when first needed. That is mostly after the solver, which needs the memory."""
        return self.reduce()

    def weighted(self, sample_weight: np.ndarray | None) -> "TrainingRows":
        """The same rows under other weights."""
        return TrainingRows(self.scaled, lambda: self.reduced, sample_weight)

    def subset(self, rows: np.ndarray | slice) -> "TrainingRows":
        """Some of the rows, under the reduction of all."""

        def reduce() -> Reduced:
            return Reduced(self.reduced.reduction, self.reduced.points[rows])

        weights = None if self.sample_weight is None else self.sample_weight[rows]
        return TrainingRows(self.scaled.subset(rows), reduce, weights)

    def resampled(self) -> np.ndarray | slice:
        """n row numbers, each about as often as its weight says, for a fit without weights."""
        if self.sample_weight is None:
            return slice(None)
        # Systematic resampling. In their own order, classes that take turns could be missed whole.
        order = np.random.default_rng(0).permutation(len(self))
        ends = self.sample_weight[order].cumsum(dtype=np.float64)
        evenly_spaced = (np.arange(len(self)) + 0.5) / len(self) * ends[-1]
        return np.sort(order[ends.searchsorted(evenly_spaced)])
