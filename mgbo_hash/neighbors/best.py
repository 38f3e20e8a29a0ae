"""The running top-k of a block of queries."""

from typing import NamedTuple

import numpy as np

from mgbo_hash.neighbors.filters import RowFilter

# The row of a place that is still empty. It loses every tie.
NO_ROW = 2**63 - 1


class Best(NamedTuple):
    """Each query's k least keys so far. Ties go to the lower row, in whatever order rows arrive.

    `admit` keeps each query's entries sorted, and the kernels keep them as a max-heap. A place
    whose key is infinite is empty.
    """

    keys: np.ndarray  # float64 (n_queries, k)
    rows: np.ndarray  # int64 (n_queries, k)
    filter: RowFilter

    @classmethod
    def empty(cls, n_queries: int, k: int, row_filter: RowFilter) -> "Best":
        """Before any row is seen."""
        keys = np.full((n_queries, k), np.inf)
        rows = np.full((n_queries, k), NO_ROW, np.int64)
        return cls(keys, rows, row_filter)

    def of_queries(self, queries: slice) -> "Best":
        """A view of some queries' entries."""
        return Best(self.keys[queries], self.rows[queries], self.filter.of_queries(queries))

    def admit(self, keys: np.ndarray, rows: np.ndarray, tags: np.ndarray | None = None) -> None:
        """Let in the best of m rows, given their (n_queries, m) keys and (m,) numbers.

        ``tags`` are kept in ``self.rows`` in place of the numbers, and must sort as those do.
        """
        tags = rows if tags is None else tags
        if len(self.filter.allowed):
            is_allowed = self.filter.allowed[rows]
            keys = keys.compress(is_allowed, axis=1)
            rows = rows[is_allowed]
            tags = tags[is_allowed]
        if not len(rows):
            return
        places = np.flatnonzero(self._may_enter(keys, tags))
        queries, columns = np.divmod(places, len(rows))
        new_keys = keys.ravel()[places]
        is_kept = new_keys < np.inf
        if len(self.filter.excluded):
            is_kept &= ~self.filter.excludes(queries, rows[columns])
        self._merge(queries[is_kept], new_keys[is_kept], tags[columns[is_kept]])

    def _may_enter(self, keys: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """A mask of the (n_queries, m) keys, which rules out most of the rows."""
        k = self.keys.shape[1]
        worst = self.keys[:, -1:]
        if np.isinf(worst).any():
            if len(tags) <= k or len(self.filter.excluded):
                return keys <= worst
            return keys <= np.partition(keys, k - 1)[:, k - 1, None]
        worst = worst.astype(keys.dtype)
        may_win_ties = tags.min() < self.rows[:, -1].max()
        return keys <= worst if may_win_ties else keys < worst

    def _merge(self, queries: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> None:
        """Merge in new entries, given as three (m,) arrays."""
        k = self.keys.shape[1]
        touched = np.unique(queries)
        queries = np.append(touched.repeat(k), queries)
        keys = np.append(self.keys[touched], keys)
        rows = np.append(self.rows[touched], rows)
        order = np.lexsort((rows, keys, queries))
        kept = order[queries[order].searchsorted(touched)[:, None] + np.arange(k)]
        self.keys[touched] = keys[kept]
        self.rows[touched] = rows[kept]


def least(keys: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k least of each query's (n_queries, m) keys, and their rows, sorted."""
    queries = np.arange(len(keys))[:, None]
    order = np.lexsort((rows, keys))[:, :k]
    return keys[queries, order], rows[queries, order]
