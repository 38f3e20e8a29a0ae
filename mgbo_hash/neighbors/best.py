"""The running top-k of a block of queries. It alone knows of ties and of the mask."""

from typing import NamedTuple

import numpy as np

# The row of a place that is still empty: it loses every tie, and indexes nothing.
NO_ROW = 2**53
ALL_ROWS = np.empty(0, bool)


class Best(NamedTuple):
    """Each query's k least keys so far. Ties go to the lower row, in whatever order rows arrive.

    `admit` keeps each query's entries sorted, and the kernels keep them as a max-heap.
    """

    keys: np.ndarray  # float64 (n_queries, k)
    rows: np.ndarray  # int64 (n_queries, k)
    allowed: np.ndarray  # bool (n_rows,), or empty if all rows are allowed

    @classmethod
    def empty(cls, n_queries: int, k: int, allowed: np.ndarray = ALL_ROWS) -> "Best":
        """Before any row is seen."""
        return cls(np.full((n_queries, k), np.inf), np.full((n_queries, k), NO_ROW), allowed)

    def admit(self, keys: np.ndarray, rows: np.ndarray) -> None:
        """Let in the best of some rows, given their numbers (m,) and keys (n_queries, m)."""
        if len(self.allowed):
            is_allowed = self.allowed[rows]
            keys, rows = keys.compress(is_allowed, axis=1), rows[is_allowed]
        k, bounds = self.keys.shape[1], self.keys[:, -1]
        # Only a row that can win a tie needs looking at when it equals the worst.
        is_strict = (rows.min() if len(rows) else NO_ROW) > self.rows[:, -1]
        if len(rows) > k and np.isinf(bounds).any():
            bounds, is_strict = np.partition(keys, k - 1)[:, k - 1].astype(float), False
        bounds = np.where(is_strict, np.nextafter(bounds, -np.inf), bounds)
        if keys.dtype.kind == "u":  # A comparison with floats would convert them all.
            bounds = bounds.clip(0, np.iinfo(keys.dtype).max).astype(keys.dtype)
        found = np.flatnonzero(keys <= bounds[:, None])
        query, column = np.divmod(found, len(rows))
        touched, firsts, counts = np.unique(query, return_index=True, return_counts=True)
        # Complex numbers sort by their real part, and then by the imaginary.
        merged = np.full((len(touched), k + counts.max(initial=0)), complex(np.inf, NO_ROW))
        merged.real[:, :k], merged.imag[:, :k] = self.keys[touched], self.rows[touched]
        owners = np.repeat(np.arange(len(touched)), counts)
        places = k + np.arange(len(found)) - firsts[owners]
        merged[owners, places] = keys.ravel()[found] + 1j * rows[column]
        merged.sort(kind="stable")
        self.keys[touched], self.rows[touched] = merged.real[:, :k], merged.imag[:, :k]


def least(keys: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k least of each query's (n_queries, m) keys and their rows, sorted."""
    order = np.arange(len(keys))[:, None], np.lexsort((rows, keys))[:, :k]
    return keys[order], rows[order]
