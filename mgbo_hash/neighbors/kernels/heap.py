"""The compiled twin of `Best.admit`: a binary max-heap for each query."""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import bundle
from mgbo_hash.codes.kernels import FAR
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.filters import RowFilter

FILTER = bundle(RowFilter, types.boolean[::1], types.int64, types.int64[::1], types.int64[::1])
BEST = bundle(Best, types.float64[:, ::1], types.int64[:, ::1], FILTER)


@njit(nogil=True, inline="always")
def follows(key: float, row: int, other_key: float, other_row: int) -> bool:
    """Whether one entry ranks after another."""
    return (key > other_key) | ((key == other_key) & (row > other_row))


@njit(nogil=True, inline="always")
def distance_bound(best: Best, query: int, row: int) -> int:
    """The whole distance that this row and all later ones must stay below, to get in."""
    wins_ties = row < best.rows[query, 0]
    return int(min(best.keys[query, 0], FAR)) + int(wins_ties)


@njit(nogil=True, inline="always")
def may_get(row_filter: RowFilter, query: int, row: int) -> bool:
    """Whether the filter lets a query have a row."""
    if len(row_filter.allowed) and not row_filter.allowed[row]:
        return False
    excluded = row_filter.excluded
    if not len(excluded):
        return True
    pair = row_filter.pair_bases[query] + row
    place = np.searchsorted(excluded, pair)
    return place == len(excluded) or excluded[place] != pair


@njit(nogil=True, inline="always")
def offer(best: Best, query: int, key: float, row: int) -> None:
    """Put a row in place of a query's worst, if it ranks before that and the query may get it."""
    keys = best.keys
    rows = best.rows
    if not follows(keys[query, 0], rows[query, 0], key, row):
        return
    if not may_get(best.filter, query, row):
        return

    size = keys.shape[1]
    place = 0
    while 2 * place + 1 < size:
        left = 2 * place + 1
        right = min(left + 1, size - 1)
        is_right_worse = follows(
            keys[query, right], rows[query, right], keys[query, left], rows[query, left]
        )
        child = left + is_right_worse
        if not follows(keys[query, child], rows[query, child], key, row):
            break
        keys[query, place] = keys[query, child]
        rows[query, place] = rows[query, child]
        place = child
    keys[query, place] = key
    rows[query, place] = row
