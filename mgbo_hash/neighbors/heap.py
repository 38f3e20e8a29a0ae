"""The compiled twin of `Best.admit`: a binary max-heap for each query."""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, bundle
from mgbo_hash.codes.kernels.tiles import FAR
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.filters import RowFilter

FILTER = bundle(RowFilter, array(types.boolean, 1), types.int64, types.int64[::1], types.int64[::1])
BEST = bundle(Best, types.float64[:, ::1], types.int64[:, ::1], FILTER)


@njit(nogil=True, inline="always")
def follows(key: float, row: int, other_key: float, other_row: int) -> bool:
    """Whether one entry ranks after another."""
    return (key > other_key) | ((key == other_key) & (row > other_row))


@njit(nogil=True)
def distance_bound(keys: np.ndarray, rows: np.ndarray, query: int, row: int) -> int:
    """The whole distance that this row and all later ones must stay below, to get in."""
    wins_ties = row < rows[query, 0]
    return int(min(keys[query, 0], FAR)) + int(wins_ties)


@njit(nogil=True)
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


@njit(nogil=True)
def sort_heap(keys: np.ndarray, rows: np.ndarray, query: int) -> None:
    """Heapsort a query's entries in (n_queries, k) arrays, the least first."""
    for last in range(keys.shape[1] - 1, 0, -1):
        worst_key = keys[query, 0]
        worst_row = rows[query, 0]
        push(keys, rows, query, keys[query, last], rows[query, last], last)
        keys[query, last] = worst_key
        rows[query, last] = worst_row


@njit(nogil=True)
def push(keys: np.ndarray, rows: np.ndarray, query: int, key: float, row: int, size: int) -> None:
    """In the heap of a query's first ``size`` places, replace the top by a better row."""
    heap = np.uint64(query)
    place = np.uint64(0)
    is_better = follows(keys[heap, place], rows[heap, place], key, row)
    while is_better and 2 * np.int64(place) + 1 < size:
        left = place + place + np.uint64(1)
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
    if is_better:
        keys[heap, place] = key
        rows[heap, place] = row
