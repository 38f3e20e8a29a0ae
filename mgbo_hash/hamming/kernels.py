"""Compiled twins of `distances.word_distances`, `distances.histograms` and `scan.nearest`.

A tile of the database is turned so that one word of many items lies together, which the processor
counts several at a time. That does not pay for one query of a long code, which reads row by row.
Many queries of short codes look their distances up side by side, as `search.lanes` explains.
"""

import numpy as np
from numba import njit, types

from mgbo_hash.search.best import Best
from mgbo_hash.search.jit import BEST, array, count_bits, kernel, replace_worst
from mgbo_hash.search.lanes import LINE, any_below, side_by_side, sum_lanes

TILE = 256
# Lanes pay from this many queries, and up to this many words: beyond, too many sums wrap at 256.
MANY_QUERIES, MAX_LANE_WORDS = 24, 6

WORDS = array(types.uint64, 2)


def nearest(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """Let the items into ``best``, which is kept as a heap for each query."""
    if len(queries) == 1 and queries.shape[1] >= 4:
        _nearest_by_rows(queries, items, first_row, *best)
    elif len(queries) < MANY_QUERIES or queries.shape[1] > MAX_LANE_WORDS:
        _nearest_by_tiles(queries, items, first_row, *best)
    else:
        halves = np.stack(np.divmod(queries.view(np.uint8), 16), axis=2).reshape(
            len(queries), -1, 1
        )
        lanes = side_by_side(np.bitwise_count(halves ^ np.arange(16, dtype=np.uint8)))
        _nearest_by_lanes(lanes, items.view(np.uint8), queries, items, first_row, *best)


@njit(nogil=True)
def _turn(items: np.ndarray, start: int, tile: np.ndarray) -> int:
    """Fill the tile, and say with how many items. Any others in it are stale."""
    part = items[start : start + TILE]
    for word in range(len(tile)):
        for item in range(len(part)):
            tile[word, item] = part[item, word]
    return len(part)


@njit(nogil=True, inline="always")
def _measure(queries: np.ndarray, query: int, tile: np.ndarray, found: np.ndarray) -> int:
    """The distances from a query to the tile's items, and the least. Four words make one pass."""
    n_words, least = len(tile), np.int32(2**30)
    for item in range(TILE):
        found[item] = 0
    for group in range(n_words // 4):
        w = np.uint64(4 * group)
        x, y, z = w + np.uint64(1), w + np.uint64(2), w + np.uint64(3)
        a, b, c, d = queries[query, w], queries[query, x], queries[query, y], queries[query, z]
        for item in range(TILE):
            first = count_bits(a ^ tile[w, item]) + count_bits(b ^ tile[x, item])
            found[item] += first + count_bits(c ^ tile[y, item]) + count_bits(d ^ tile[z, item])
    for word in range(n_words - n_words % 4, n_words):
        a, w = queries[query, word], np.uint64(word)
        for item in range(TILE):
            found[item] += count_bits(a ^ tile[w, item])
    for item in range(TILE):
        least = min(least, found[item])
    return int(least)


@njit(nogil=True, inline="always")
def _distance(queries: np.ndarray, query: int, items: np.ndarray, row: int) -> int:
    total = 0
    for word in range(items.shape[1]):
        total += count_bits(queries[query, word] ^ items[row, word])
    return total


@kernel(WORDS, WORDS, types.int64, *BEST)
def _nearest_by_rows(
    queries: np.ndarray, items: np.ndarray, first_row: int, keys: np.ndarray, rows: np.ndarray
) -> None:
    """For four words or more. The first four are spelled out, since a short loop costs as much."""
    a, b, c, d = queries[0, 0], queries[0, 1], queries[0, 2], queries[0, 3]
    bound = int(min(keys[0, 0], 2.0**30))
    for row in range(len(items)):
        distance = count_bits(a ^ items[row, 0]) + count_bits(b ^ items[row, 1])
        distance += count_bits(c ^ items[row, 2]) + count_bits(d ^ items[row, 3])
        if distance < bound:
            for word in range(4, items.shape[1]):
                distance += count_bits(queries[0, np.uint64(word)] ^ items[row, np.uint64(word)])
            if distance < bound:
                replace_worst(keys, rows, 0, float(distance), first_row + row)
                bound = int(min(keys[0, 0], 2.0**30))


@kernel(array(types.uint8, 3), array(types.uint8, 2), WORDS, WORDS, types.int64, *BEST)
def _nearest_by_lanes(
    lanes: np.ndarray,
    codes: np.ndarray,
    queries: np.ndarray,
    items: np.ndarray,
    first_row: int,
    keys: np.ndarray,
    rows: np.ndarray,
) -> None:
    """A sum that wraps is too low, so it only lets an item through to be measured in full."""
    sums, bounds = np.empty((TILE // 2, LINE), np.uint8), np.zeros(LINE, np.uint8)
    for batch in range(len(lanes)):
        first, n_lanes = batch * LINE, min(LINE, len(queries) - batch * LINE)
        bounds[:] = 0
        is_open = True  # While a bound is past what a byte holds, no item is ruled out.
        for start in range(0, len(items), len(sums)):
            if is_open:
                is_open = False
                for lane in range(n_lanes):
                    bounds[lane] = min(keys[first + lane, 0], 255.0)
                    is_open |= keys[first + lane, 0] > 255
            part = codes[start : start + len(sums)]
            sum_lanes(lanes[batch], part, sums)
            for row in range(len(part)):
                if is_open or any_below(
                    np.intp(sums.ctypes.data) + LINE * row, np.intp(bounds.ctypes.data)
                ):
                    for lane in range(n_lanes):
                        if is_open or sums[row, lane] < bounds[lane]:
                            distance = float(_distance(queries, first + lane, items, start + row))
                            if distance < keys[first + lane, 0]:
                                replace_worst(
                                    keys, rows, first + lane, distance, first_row + start + row
                                )
                                bounds[lane] = min(keys[first + lane, 0], 255.0)


@kernel(WORDS, WORDS, types.int64, *BEST)
def _nearest_by_tiles(
    queries: np.ndarray, items: np.ndarray, first_row: int, keys: np.ndarray, rows: np.ndarray
) -> None:
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = _turn(items, start, tile)
        for query in range(len(queries)):
            bound = int(min(keys[query, 0], 2.0**30))
            if _measure(queries, query, tile, found) < bound:
                for item in range(count):
                    if found[item] < bound:
                        replace_worst(
                            keys, rows, query, float(found[item]), first_row + start + item
                        )
                        bound = int(min(keys[query, 0], 2.0**30))


@kernel(WORDS, WORDS, array(types.int32, 2, written=True))
def distances(queries: np.ndarray, items: np.ndarray, out: np.ndarray) -> None:
    """Write all distances."""
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = _turn(items, start, tile)
        for query in range(len(queries)):
            _measure(queries, query, tile, found)
            for item in range(count):
                out[query, np.uint64(start + item)] = found[item]


@kernel(WORDS, WORDS, array(types.uint8, 2), array(types.int64, 3, written=True))
def histograms(queries: np.ndarray, items: np.ndarray, flags: np.ndarray, out: np.ndarray) -> None:
    """Count in ``out[query, distance, flag]``; each query has a packed bit for each item."""
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = _turn(items, start, tile)
        for query in range(len(queries)):
            _measure(queries, query, tile, found)
            for byte in range(count // 8):
                eight = flags[query, np.uint64(start // 8 + byte)]
                for bit in range(8):
                    out[query, np.uint32(found[np.uint64(8 * byte + bit)]), eight >> bit & 1] += 1
            for item in range(count - count % 8, count):
                out[query, found[item], flags[query, (start + item) // 8] >> item % 8 & 1] += 1
