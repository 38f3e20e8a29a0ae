"""Equal codes, which need only be scanned once. Supervised hashing makes very many."""

from dataclasses import dataclass

import numpy as np

from mgbo_hash._support.ranges import concatenated_ranges

# Codes are worth grouping if at most this fraction of a sample are distinct.
DISTINCT_FRACTION = 0.5
# Enough codes for that sample, and few enough to sort at no cost.
SAMPLE_ROWS = 2048
# Sorting a row costs about as much as scanning this many.
SORTING_COST = 100


@dataclass(frozen=True)
class Groups:
    """The rows with distinct code i are ``members[starts[i] : starts[i + 1]]``, in order."""

    words: np.ndarray  # The distinct codes, in order of first appearance.
    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, words: np.ndarray) -> "Groups | None":
        """The groups of (n, n_words) codes, or None if too few codes repeat for them to pay."""
        sample = _keys(words[:: len(words) // SAMPLE_ROWS + 1])
        if not len(words) or len(np.unique(sample)) > DISTINCT_FRACTION * len(sample):
            return None
        _, firsts, groups = np.unique(_keys(words), return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        numbers = np.argsort(order)[groups]
        starts = np.append(0, np.bincount(numbers).cumsum())
        return cls(words[firsts[order]], np.argsort(numbers, kind="stable"), starts)

    def expand(
        self, keys: np.ndarray, found: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The distances and numbers of each query's k nearest rows, as (n_queries, k) arrays.

        ``keys`` and ``found`` are the same for its nearest distinct codes, nearest first. None
        means that so many large groups tie that a plain scan is quicker.
        """
        counts = _candidate_counts(keys, np.diff(self.starts)[found], k)
        totals = counts.sum(axis=1)
        if totals.mean() > max(len(self.members) / SORTING_COST, 4 * k):
            return None

        rows = self.members[concatenated_ranges(self.starts[found.ravel()], counts.ravel())]
        row_keys = np.repeat(keys.ravel(), counts.ravel())
        queries = np.repeat(np.arange(len(totals)), totals)
        order = np.lexsort((rows, row_keys, queries))
        first_of_query = totals.cumsum() - totals
        kept = order[first_of_query[:, None] + np.arange(k)]
        return row_keys[kept], rows[kept].astype(np.int64)


def _candidate_counts(keys: np.ndarray, sizes: np.ndarray, k: int) -> np.ndarray:
    """How many rows of each group may be among the k nearest. All arrays are (n_queries, m).

    Ahead of a group are all nearer rows, and at least the first row of each earlier tied group.
    """
    places = np.arange(keys.shape[1])
    starts_a_tie = np.diff(keys, prepend=-1) > 0
    first_tied = np.maximum.accumulate(places * starts_a_tie, axis=1)
    n_nearer = np.take_along_axis(sizes.cumsum(axis=1) - sizes, first_tied, axis=1)
    n_ahead = n_nearer + places - first_tied
    return np.clip(k - n_ahead, 0, sizes)


def _keys(words: np.ndarray) -> np.ndarray:
    """Each of the (n, n_words) codes as one value that numpy can sort."""
    if words.shape[1] == 1:
        return words[:, 0]
    return np.ascontiguousarray(words).view(f"V{words[0].nbytes}").ravel()
