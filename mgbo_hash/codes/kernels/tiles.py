"""Distances to a tile of the database, which the kernels share.

The tile is transposed, so that one word of many items lies together. The processor then counts the
bits of several items at a time.

An index that is cast to ``np.uint64`` spares numba its test for negative indices.
"""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, count_bits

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
