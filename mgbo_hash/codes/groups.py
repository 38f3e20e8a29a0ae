"""Equal codes, which need only be scanned once. Supervised hashing makes very many."""

from dataclasses import dataclass

import numpy as np

# Codes are worth grouping if at most this fraction of a sample of this many are distinct.
DISTINCT_FRACTION, SAMPLE_ROWS = 0.5, 2048
# Sorting a row costs about as much as scanning this many.
SORTING_COST = 100


@dataclass(frozen=True)
class Groups:
    """The rows with distinct code i are ``members[starts[i] : starts[i + 1]]``, in order."""

    words: np.ndarray  # The distinct codes, in order of first appearance.
    numbers: np.ndarray  # Each row's place among them.
    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, words: np.ndarray) -> "Groups | None":
        """The groups, or None if too few codes repeat for them to pay."""
        sample = _keys(words[:: len(words) // SAMPLE_ROWS + 1])
        if len(np.unique(sample)) > DISTINCT_FRACTION * len(sample):
            return None
        _, firsts, groups = np.unique(_keys(words), return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        numbers = np.argsort(order)[groups]
        starts = np.append(0, np.bincount(numbers).cumsum())
        return cls(words[firsts[order]], numbers, np.argsort(numbers, kind="stable"), starts)

    def expand(
        self, keys: np.ndarray, found: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The distances and numbers of each query's k nearest rows, as (n_queries, k) arrays.

        ``keys`` and ``found`` are the same for its nearest distinct codes, nearest first. None
        means that so many large groups tie that a plain scan is quicker.
        """
        sizes = np.diff(self.starts)[found]
        places = np.arange(sizes.shape[1])
        is_new = np.diff(keys, prepend=-1) > 0
        first_tied = np.maximum.accumulate(places * is_new, axis=1)
        # Ahead of a group are all nearer rows, and the first row of each earlier tied group.
        ahead = (
            np.take_along_axis(sizes.cumsum(axis=1) - sizes, first_tied, 1) + places - first_tied
        )
        counts = np.clip(k - ahead, 0, sizes)
        totals, counts = counts.sum(axis=1), counts.ravel()
        if totals.mean() > max(len(self.members) / SORTING_COST, 4 * k):
            return None
        offsets = self.starts[found.ravel()] - (counts.cumsum() - counts)
        rows = self.members[np.repeat(offsets, counts) + np.arange(counts.sum())]
        keys = np.repeat(keys.ravel(), counts)
        order = np.lexsort((rows, keys, np.repeat(np.arange(len(totals)), totals)))
        kept = order[(totals.cumsum() - totals)[:, None] + np.arange(k)]
        return keys[kept], rows[kept]


def _keys(words: np.ndarray) -> np.ndarray:
    if words.shape[1] == 1:
        return words[:, 0]
    return np.ascontiguousarray(words).view(f"V{words[0].nbytes}").ravel()
