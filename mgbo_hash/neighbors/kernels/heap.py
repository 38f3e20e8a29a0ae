"""The compiled twin of `Best.admit`: a binary max-heap for each query."""

from numba import njit, types

from mgbo_hash._support.jit import bundle
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.filters import RowFilter

FILTER = bundle(RowFilter, types.boolean[::1], types.int64)
BEST = bundle(Best, types.float64[:, ::1], types.int64[:, ::1], FILTER)


@njit(nogil=True, inline="always")
def follows(key: float, row: int, other_key: float, other_row: int) -> bool:
    """Whether one entry ranks after another."""
    return (key > other_key) | ((key == other_key) & (row > other_row))


@njit(nogil=True, inline="always")
def offer(best: Best, query: int, key: float, row: int) -> None:
    """Put a row in place of a query's worst, if it is allowed and ranks before that."""
    keys, rows, (allowed, _) = best
    if follows(keys[query, 0], rows[query, 0], key, row) and (not len(allowed) or allowed[row]):
        place, size = 0, keys.shape[1]
        while 2 * place + 1 < size:
            child = 2 * place + 1
            last = min(child + 1, size - 1)
            child += follows(
                keys[query, last], rows[query, last], keys[query, child], rows[query, child]
            )
            if not follows(keys[query, child], rows[query, child], key, row):
                break
            keys[query, place], rows[query, place] = keys[query, child], rows[query, child]
            place = child
        keys[query, place], rows[query, place] = key, row
