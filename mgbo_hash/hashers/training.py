"""The rows that a hash function is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mgbo_hash.features.reduction import Reduced
from mgbo_hash.features.scaling import ScaledRows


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
