"""Compiled twins of `distances.word_distances` and `distances.histograms`."""

import numpy as np
from numba import types

from mgbo_hash._support.jit import array, kernel
from mgbo_hash.codes.kernels.tiles import TILE, WORDS, tile_distances, transpose_tile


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
