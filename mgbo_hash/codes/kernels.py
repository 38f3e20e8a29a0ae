"""Compiled twins of `distances.word_distances` and `distances.histograms`.

A tile of the database is transposed, so that one word of many items lies together, which the
processor counts several at a time.
"""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, count_bits, kernel

TILE = 256

WORDS = array(types.uint64, 2)


@njit(nogil=True)
def transpose_tile(items: np.ndarray, start: int, tile: np.ndarray) -> int:
    """Fill the tile, and say with how many items. Any others in it are stale."""
    part = items[start : start + TILE]
    for word in range(len(tile)):
        for item in range(len(part)):
            tile[word, item] = part[item, word]
    return len(part)


@njit(nogil=True, inline="always")
def tile_distances(queries: np.ndarray, query: int, tile: np.ndarray, found: np.ndarray) -> int:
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


@kernel(WORDS, WORDS, array(types.int32, 2, written=True))
def distances(queries: np.ndarray, items: np.ndarray, out: np.ndarray) -> None:
    """Write all distances."""
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            tile_distances(queries, query, tile, found)
            for item in range(count):
                out[query, np.uint64(start + item)] = found[item]


@kernel(WORDS, WORDS, array(types.uint8, 2), array(types.int64, 3, written=True))
def histograms(queries: np.ndarray, items: np.ndarray, flags: np.ndarray, out: np.ndarray) -> None:
    """Count in ``out[query, distance, flag]``; each query has a packed bit for each item."""
    tile, found = np.zeros((items.shape[1], TILE), np.uint64), np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            tile_distances(queries, query, tile, found)
            for byte in range(count // 8):
                eight = flags[query, np.uint64(start // 8 + byte)]
                for bit in range(8):
                    out[query, np.uint32(found[np.uint64(8 * byte + bit)]), eight >> bit & 1] += 1
            for item in range(count - count % 8, count):
                out[query, found[item], flags[query, (start + item) // 8] >> item % 8 & 1] += 1
