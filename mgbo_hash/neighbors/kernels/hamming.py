"""The compiled twin of `HammingScanner`'s scan.

A few queries read transposed tiles, as in `codes.kernels`. That does not pay for one query of a
long code, which reads row by row. Many queries of short codes use the tables of `lanes`.
"""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, count_bits, kernel
from mgbo_hash.codes.kernels import TILE, WORDS, tile_distances, transpose_tile
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.kernels.heap import BEST, offer
from mgbo_hash.neighbors.kernels.lanes import LINE, any_below, side_by_side, sum_lanes

# Lanes pay from this many queries, and up to this many words: beyond, too many sums wrap at 256.
MANY_QUERIES, MAX_LANE_WORDS = 24, 6


def scan(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """Offer consecutive items to ``best``. Queries and items are uint64 (n, n_words)."""
    if len(queries) == 1 and queries.shape[1] >= 4:
        _nearest_by_rows(queries, items, first_row, best)
    elif len(queries) < MANY_QUERIES or queries.shape[1] > MAX_LANE_WORDS:
        _nearest_by_tiles(queries, items, first_row, best)
    else:
        halves = np.stack(np.divmod(queries.view(np.uint8), 16), axis=2).reshape(
            len(queries), -1, 1
        )
        lanes = side_by_side(np.bitwise_count(halves ^ np.arange(16, dtype=np.uint8)))
        _nearest_by_lanes(lanes, items.view(np.uint8), queries, items, first_row, best)


@njit(nogil=True, inline="always")
def _bound(best: Best, query: int, row: int) -> int:
    """The distance that this row and all later ones must stay below, to get in."""
    return int(min(best.keys[query, 0], 2.0**30)) + int(row < best.rows[query, 0])


@njit(nogil=True, inline="always")
def _distance(queries: np.ndarray, query: int, items: np.ndarray, row: int) -> int:
    total = 0
    for word in range(items.shape[1]):
        total += count_bits(queries[query, word] ^ items[row, word])
    return total


@kernel(WORDS, WORDS, types.int64, BEST)
def _nearest_by_rows(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """For four words or more. The first four are spelled out, since a short loop costs as much."""
    a, b, c, d = queries[0, 0], queries[0, 1], queries[0, 2], queries[0, 3]
    bound = _bound(best, 0, first_row)
    for row in range(len(items)):
        distance = count_bits(a ^ items[row, 0]) + count_bits(b ^ items[row, 1])
        distance += count_bits(c ^ items[row, 2]) + count_bits(d ^ items[row, 3])
        if distance < bound:
            for word in range(4, items.shape[1]):
                distance += count_bits(queries[0, np.uint64(word)] ^ items[row, np.uint64(word)])
            if distance < bound:
                offer(best, 0, float(distance), first_row + row)
                bound = _bound(best, 0, first_row + row)


@kernel(array(types.uint8, 3), array(types.uint8, 2), WORDS, WORDS, types.int64, BEST)
def _nearest_by_lanes(
    lanes: np.ndarray,
    codes: np.ndarray,
    queries: np.ndarray,
    items: np.ndarray,
    first_row: int,
    best: Best,
) -> None:
    """``lanes`` are the queries' `side_by_side` tables, and ``codes`` are the items as bytes.

    A sum that wraps is too low, so it only lets an item through to be measured in full.
    """
    sums, bounds = np.empty((TILE // 2, LINE), np.uint8), np.zeros(LINE, np.uint8)
    for batch in range(len(lanes)):
        first, n_lanes = batch * LINE, min(LINE, len(queries) - batch * LINE)
        bounds[:] = 0
        is_open = True  # While a bound is past what a byte holds, no item is ruled out.
        for start in range(0, len(items), len(sums)):
            if is_open:
                is_open = False
                for lane in range(n_lanes):
                    bound = _bound(best, first + lane, first_row + start)
                    bounds[lane] = min(bound, 255)
                    is_open |= bound > 255
            part = codes[start : start + len(sums)]
            sum_lanes(lanes[batch], part, sums)
            for row in range(len(part)):
                if is_open or any_below(
                    np.intp(sums.ctypes.data) + LINE * row, np.intp(bounds.ctypes.data)
                ):
                    for lane in range(n_lanes):
                        if is_open or sums[row, lane] < bounds[lane]:
                            query, number = first + lane, first_row + start + row
                            offer(
                                best,
                                query,
                                float(_distance(queries, query, items, start + row)),
                                number,
                            )
                            bounds[lane] = min(_bound(best, query, number), 255)


@kernel(WORDS, WORDS, types.int64, BEST)
def _nearest_by_tiles(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            bound = _bound(best, query, first_row + start)
            if tile_distances(queries, query, tile, found) < bound:
                for item in range(count):
                    if found[item] < bound:
                        offer(best, query, float(found[item]), first_row + start + item)
                        bound = _bound(best, query, first_row + start + item)
