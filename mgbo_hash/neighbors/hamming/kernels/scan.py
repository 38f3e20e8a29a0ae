"""The compiled twin of `HammingScanner`'s scan.

Few codes are near enough to enter a query's list. So the distances to a whole tile of codes are
found in a loop that vectorises, and are looked at singly only if the least of them can get in.
"""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import address, borrowed, count_bits, has_feature, kernel, prefetch
from mgbo_hash.codes.kernels.tiles import FAR, TILE, WORDS, tile_distances, transpose_tile
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.hamming.kernels import lanes
from mgbo_hash.neighbors.heap import BEST, distance_bound, may_get, push

# Transposing a tile costs about as much as it saves this many queries.
MIN_TRANSPOSED_QUERIES = 3
# A table look-up serves 64 queries at the price of one, and so pays from this many.
MIN_LANE_QUERIES = 24
# Past six words, too many of its sums would wrap around at 256. A processor that counts the bits
# of whole vectors is quicker without it from three words.
MAX_LANE_WORDS = 2 if has_feature("avx512vpopcntdq") else 6
# One query's scan is bound by memory, and is quicker if it asks for its codes this far ahead.
PREFETCH_BYTES = 4096


def scan(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """Offer consecutive items to ``best``. Queries and items are uint64 (n, n_words)."""
    n_queries, n_words = queries.shape
    if n_queries < MIN_TRANSPOSED_QUERIES:
        _scan_rows(queries, items, first_row, best)
    elif n_queries < MIN_LANE_QUERIES or n_words > MAX_LANE_WORDS:
        _scan_transposed(queries, items, first_row, best)
    else:
        lanes.scan(queries, items, first_row, best)


@njit(nogil=True)
def _offer_tile(best: Best, query: int, distances: np.ndarray, count: int, first_row: int) -> None:
    """Offer to one query ``count`` consecutive rows, given their distances."""
    keys = borrowed(best.keys)
    rows = borrowed(best.rows)
    row_filter = best.filter
    is_unfiltered = len(row_filter.allowed) + len(row_filter.excluded) == 0
    bound = distance_bound(keys, rows, query, first_row)
    for item in range(count):
        if distances[item] >= bound:
            continue
        row = first_row + item
        if is_unfiltered or may_get(row_filter, query, row):
            push(keys, rows, query, float(distances[item]), row, keys.shape[1])
            bound = distance_bound(keys, rows, query, row)


@njit(nogil=True, inline="always")
def _row_distances(code: np.ndarray, words: np.ndarray, n_words: int, out: np.ndarray) -> int:
    """Write the distances to the codes that lie end to end in ``words``, and give the least."""
    least = FAR
    for item in range(len(words) // n_words):
        distance = 0
        for word in range(n_words):
            distance += count_bits(code[word] ^ words[np.uint64(item * n_words + word)])
        out[item] = distance
        least = min(least, distance)
    return least


@kernel(WORDS, WORDS, types.int64, BEST)
def _scan_rows(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """Read the items as they lie."""
    keys = borrowed(best.keys)
    rows = borrowed(best.rows)
    n_words = items.shape[1]
    all_words = items.reshape(items.size)
    tile_rows = max(TILE // n_words, 1)  # So that each prefetch is short.
    distances = np.empty(tile_rows, np.int64)
    for query in range(len(queries)):
        code = queries[query].copy()
        for start in range(0, len(items), tile_rows):
            words = all_words[start * n_words : (start + tile_rows) * n_words]
            prefetch(address(words) + PREFETCH_BYTES, words.nbytes)
            # A loop over short codes vectorises only if their length is a constant.
            if n_words == 1:
                least = _row_distances(code, words, 1, distances)
            elif n_words == 2:
                least = _row_distances(code, words, 2, distances)
            elif n_words == 3:
                least = _row_distances(code, words, 3, distances)
            elif n_words == 4:
                least = _row_distances(code, words, 4, distances)
            elif n_words == 6:
                least = _row_distances(code, words, 6, distances)
            else:
                least = _row_distances(code, words, n_words, distances)
            if least < distance_bound(keys, rows, query, first_row + start):
                _offer_tile(best, query, distances, len(words) // n_words, first_row + start)


@kernel(WORDS, WORDS, types.int64, BEST)
def _scan_transposed(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """Transpose each tile once for all queries, so that one word of many items lies together."""
    keys = borrowed(best.keys)
    rows = borrowed(best.rows)
    tile = np.zeros((items.shape[1], TILE), np.uint64)
    distances = np.empty(TILE, np.int32)
    for start in range(0, len(items), TILE):
        count = transpose_tile(items, start, tile)
        for query in range(len(queries)):
            least = tile_distances(queries, query, tile, distances)
            if least < distance_bound(keys, rows, query, first_row + start):
                _offer_tile(best, query, distances, count, first_row + start)
