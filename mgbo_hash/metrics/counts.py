"""Scores in closed form, from how many items, and relevant items, lie at each distance.

Each is the exact mean over all orders of equidistant items, so no ranking is sorted.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with 0 where the denominator is 0."""
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)


@dataclass(frozen=True)
class DistanceCounts:
    """Two (n_queries, n_bits + 1) histograms. Each method gives one score for each query."""

    items: np.ndarray
    relevant: np.ndarray

    def average_precision(self, k: int | None) -> np.ndarray:
        """AP over the first k ranks, divided by ``min(k, number of relevant items)``."""
        nearer = self.items.cumsum(axis=1) - self.items
        nearer_hits = self.relevant.cumsum(axis=1) - self.relevant
        taken = self.items if k is None else self._taken(k)
        # Place j of a tie is a hit with chance relevant / items. If it is, each earlier place of
        # the tie is a hit with chance `company`, and the precision there is, on average,
        # (nearer_hits + 1 + (j - 1) company) / (nearer + j). Summed over j, that is harmonic.
        company = ratio(self.relevant - 1, self.items - 1)
        harmonic = digamma(nearer + taken + 1) - digamma(nearer + 1)
        precisions = company * taken + (nearer_hits + 1 - company * (nearer + 1)) * harmonic
        total = (ratio(self.relevant, self.items) * precisions).sum(axis=1)
        return np.minimum(ratio(total, np.minimum(self.relevant.sum(axis=1), k or np.inf)), 1)

    def precision(self, k: int) -> np.ndarray:
        """The fraction of the first k items that are relevant."""
        return self._hits(k) / k

    def recall(self, k: int) -> np.ndarray:
        """The fraction of the relevant items that are among the first k."""
        return ratio(self._hits(k), self.relevant.sum(axis=1))

    def precision_by_radius(self) -> np.ndarray:
        """The precision of the ball of each radius, in columns; an empty ball scores 0."""
        return ratio(self.relevant.cumsum(axis=1), self.items.cumsum(axis=1))

    def precision_within(self, radius: int) -> np.ndarray:
        """The precision of one ball."""
        return self.precision_by_radius()[:, : radius + 1][:, -1]

    def recall_by_radius(self) -> np.ndarray:
        """The recall of the ball of each radius, in columns."""
        hits = self.relevant.cumsum(axis=1)
        return ratio(hits, hits[:, -1:])

    def _taken(self, k: int) -> np.ndarray:
        """How many of the items at each distance are among the first k."""
        return np.clip(k - (self.items.cumsum(axis=1) - self.items), 0, self.items)

    def _hits(self, k: int) -> np.ndarray:
        return (ratio(self.relevant, self.items) * self._taken(k)).sum(axis=1)
