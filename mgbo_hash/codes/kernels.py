"""Compiled twins of `distances.word_distances` and `distances.histograms`.

A tile of the database is transposed, so that one word of many items lies together. The processor
then counts the bits of several items at a time.

An index that is cast to ``np.uint64`` spares numba its test for negative indices.
"""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, count_bits, kernel

# The items of a tile, which stays in the nearest cache.
TILE = 256
# Further than any two codes are apart.
FAR = 2**30

WORDS = array(types.uint64, 2)


@njit(nogil=True)
def transpose_tile(items: np.ndarray, start: int, tile: np.ndarray) -> int:
    """Fill the (n_words, TILE) tile, and say with how many items. Any others in it are stale."""
    part = items[start : start + TILE]
    for word in range(len(tile)):
        for item in range(len(part)):
            tile[word, item] = part[item, word]
    return len(part)


@njit(nogil=True, inline="always")
def tile_distances(queries: np.ndarray, query: int, tile: np.ndarray, out: np.ndarray) -> int:
    """Write the (TILE,) distances from a query to the tile's items, and give the least."""
    n_words = len(tile)
    for item in range(TILE):
        out[item] = 0
    # Four words at a time make a quarter of the passes over the distances.
    for group in range(n_words // 4):
        for item in range(TILE):
            distance = 0
            for place in range(4):
                word = np.uint64(4 * group + place)
                distance += count_bits(queries[query, word] ^ tile[word, item])
            out[item] += distance
    for last_word in range(n_words - n_words % 4, n_words):
        query_word = queries[query, last_word]
        for item in range(TILE):
            out[item] += count_bits(query_word ^ tile[np.uint64(last_word), item])

    least = np.int32(FAR)
    for item in range(TILE):
        least = min(least, out[item])
    return int(least)


@kernel(WORDS, WORDS, array(types.int32, 2, written=True))
def distances(queries: np.ndarray, items: np.ndarray, out: np.ndarray) -> None:
    """Write all (n_queries, n_items) distances."""
    tile = np.zeros((items.shape[1], TILE), np.uint64)
    found = np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            tile_distances(queries, query, tile, found)
            for item in range(count):
                out[query, np.uint64(start + item)] = found[item]


@kernel(WORDS, WORDS, array(types.uint8, 2), array(types.int64, 3, written=True))
def histograms(queries: np.ndarray, items: np.ndarray, flags: np.ndarray, out: np.ndarray) -> None:
    """Count in ``out[query, distance, flag]``; each query has a packed flag for each item."""
    tile = np.zeros((items.shape[1], TILE), np.uint64)
    found = np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            tile_distances(queries, query, tile, found)
            for byte in range(count // 8):
                eight_flags = flags[query, np.uint64(start // 8 + byte)]
                for bit in range(8):
                    distance = np.uint32(found[np.uint64(8 * byte + bit)])
                    out[query, distance, eight_flags >> bit & 1] += 1
            for item in range(count - count % 8, count):
                last_flags = flags[query, (start + item) // 8]
                out[query, found[item], last_flags >> item % 8 & 1] += 1
