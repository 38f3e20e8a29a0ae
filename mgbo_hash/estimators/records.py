"""What goes into a hasher's `_learn`, and what comes out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import take_rows
from mgbo_hash.encoders.stored.hash_functions import HashFunction
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.metrics.constraints import Violation


@dataclass(frozen=True)
class Inputs:
    """The training rows and their labels; and X and y as given, of which they are ``rows``.

    ``previous`` is the fitted estimator, under a warm start.
    """

    scaled: ScaledRows
    labels: Any
    X: Any
    y: Any
    rows: np.ndarray | None
    previous: Any

    def as_before(self) -> ScaledRows:
        """The training rows under the previous model's scaler."""
        return ScaledRows(self.scaled.X, self.previous.scaler_)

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


class Learned(NamedTuple):
    """What `BaseHashing._learn` makes. ``solved_rows`` are the solver's, if it saw only some."""

    solution: Solution
    hash_function: HashFunction
    attributes: dict[str, Any] | None = None
    solved_rows: np.ndarray | None = None
