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
    if follows(best.keys[query, 0], best.rows[query, 0], key, row) and may_get(
        best.filter, query, row
    ):
        _replace_top(best.keys, best.rows, query, key, row, best.keys.shape[1])


@njit(nogil=True, inline="always")
def push(keys: np.ndarray, rows: np.ndarray, query: int, key: float, row: int) -> None:
    """The same for (n_queries, k) heaps that have no filter."""
    if follows(keys[query, 0], rows[query, 0], key, row):
        _replace_top(keys, rows, query, key, row, keys.shape[1])


@njit(nogil=True)
def sort_heap(keys: np.ndarray, rows: np.ndarray, query: int) -> None:
    """Heapsort a query's entries, the least first."""
    for last in range(keys.shape[1] - 1, 0, -1):
        key = keys[query, last]
        row = rows[query, last]
        keys[query, last] = keys[query, 0]
        rows[query, last] = rows[query, 0]
        _replace_top(keys, rows, query, key, row, last)


@njit(nogil=True, inline="always")
def _replace_top(
    keys: np.ndarray, rows: np.ndarray, query: int, key: float, row: int, size: int
) -> None:
    """Sift an entry down from the top of the heap in a query's first ``size`` places."""
    heap = np.uint64(query)
    place = np.uint64(0)
    while 2 * np.int64(place) + 1 < size:
        left = np.uint64(2 * np.int64(place) + 1)
        right = left + np.uint64(np.int64(left) + 1 < size)
        is_right_worse = follows(
            keys[heap, right], rows[heap, right], keys[heap, left], rows[heap, left]
        )
        child = left + np.uint64(is_right_worse)
        if not follows(keys[heap, child], rows[heap, child], key, row):
            break
        keys[heap, place] = keys[heap, child]
        rows[heap, place] = rows[heap, child]
        place = child
    keys[heap, place] = key
    rows[heap, place] = row
