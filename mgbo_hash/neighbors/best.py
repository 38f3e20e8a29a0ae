"""The running top-k of a block of queries. It alone knows of ties and of the filter."""

from typing import NamedTuple

import numpy as np

from mgbo_hash.neighbors.filters import RowFilter

# The row of a place that is still empty. It loses every tie.
NO_ROW = 2**53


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
        keys = np.empty((n_queries, k))
        rows = np.empty((n_queries, k), np.int64)
        keys.fill(np.inf)
        rows.fill(NO_ROW)
        return cls(keys, rows, row_filter)

    def of_queries(self, queries: slice) -> "Best":
        """A view of some queries' entries."""
        return Best(self.keys[queries], self.rows[queries], self.filter.of_queries(queries))

    def admit(self, keys: np.ndarray, rows: np.ndarray) -> None:
        """Let in the best of m rows, given their (n_queries, m) keys and (m,) numbers."""
        if len(self.filter.allowed):
            is_allowed = self.filter.allowed[rows]
            keys = keys.compress(is_allowed, axis=1)
            rows = rows[is_allowed]
        if not len(rows):
            return
        places = np.flatnonzero(keys <= self._bounds(keys, rows)[:, None])
        queries, columns = np.divmod(places, len(rows))
        if len(self.filter.excluded):
            is_kept = ~self.filter.excludes(queries, rows[columns])
            places = places[is_kept]
            queries = queries[is_kept]
            columns = columns[is_kept]
        self._merge(queries, keys.ravel()[places], rows[columns])

    def _bounds(self, keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each query, a key that no row worth admitting exceeds, in the keys' dtype."""
        k = self.keys.shape[1]
        worst = self.keys[:, -1]
        # The k-th key of these rows is a bound too, unless it may be that of an excluded row.
        if len(rows) > k and np.isinf(worst).any() and not len(self.filter.excluded):
            return np.partition(keys, k - 1)[:, k - 1]
        # A key that equals the worst needs looking at only if its row can win the tie.
        loses_ties = rows.min() > self.rows[:, -1]
        bounds = np.where(loses_ties, np.nextafter(worst, -np.inf), worst)
        if keys.dtype.kind == "u":  # A comparison with floats would convert all keys.
            return bounds.clip(0, np.iinfo(keys.dtype).max).astype(keys.dtype)
        return bounds

    def _merge(self, queries: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> None:
        """Merge in new entries, given as three (m,) arrays in the order of their queries."""
        k = self.keys.shape[1]
        touched, firsts, counts = np.unique(queries, return_index=True, return_counts=True)
        owners = np.repeat(np.arange(len(touched)), counts)
        places = k + np.arange(len(queries)) - firsts[owners]

        # Complex numbers sort by key and then by row, in a fraction of lexsort's time.
        merged = np.full((len(touched), k + counts.max(initial=0)), complex(np.inf, NO_ROW))
        merged.real[:, :k] = self.keys[touched]
        merged.imag[:, :k] = self.rows[touched]
        merged[owners, places] = keys + 1j * rows
        merged.sort(kind="stable")
        self.keys[touched] = merged.real[:, :k]
        self.rows[touched] = merged.imag[:, :k]


def least(keys: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k least of each query's (n_queries, m) keys, and their rows, sorted."""
    queries = np.arange(len(keys))[:, None]
    order = np.lexsort((rows, keys))[:, :k]
    return keys[queries, order], rows[queries, order]
