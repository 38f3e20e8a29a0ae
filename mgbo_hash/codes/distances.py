"""Hamming distances, by population counts on machine words."""

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks, stack_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash.codes.packing import Codes, common_width

# Words in one XOR: few enough to stay in cache, and enough that threads seldom wait for the GIL.
TILE_WORDS = 2**17
# Distances that a thread holds at a time.
BLOCK_DISTANCES = 2**21

KERNELS = Kernels("mgbo_hash.codes.kernels.distances")


def hamming_distances(
    query_codes: ArrayLike, database_codes: ArrayLike | None = None
) -> np.ndarray:
    """The number of bits in which each query differs from each database code.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), packed uint8, or None, default=None
        None compares the queries with each other.

    Returns
    -------
    int32 ndarray of shape (n_queries, n_items)

    Examples
    --------
    >>> hamming_distances([[1, 1, 1]], [[1, 1, 1], [1, -1, -1]])
    array([[0, 2]], dtype=int32)
    """
    if database_codes is None:
        queries = database = Codes.read(query_codes, "query_codes")
    else:
        database = Codes.read(database_codes, "database_codes")
        queries = Codes.read(query_codes, "query_codes", n_bytes=database.n_bytes)
    common_width(queries, database)
    shape = len(queries), len(database)
    check_memory(
        4 * shape[0] * shape[1],
        f"A {shape[0]:,} x {shape[1]:,} matrix of distances",
        "Use HammingNeighbors, or pass fewer queries at a time.",
    )
    query_words = queries.words()
    words = database.words()
    KERNELS.for_job(numpy_seconds(len(queries), words))
    return stack_blocks(
        lambda rows: word_distances(query_words[rows], words),
        shape,
        np.int32,
        queries_per_block(len(database)),
    )


def queries_per_block(n_items: int) -> int:
    """How many queries a thread should take on at once."""
    return int(np.clip(BLOCK_DISTANCES // max(n_items, 1), 1, 256))


def numpy_seconds(n_queries: int, items: np.ndarray) -> float:
    """About how long numpy takes to compare this many queries with the items."""
    return n_queries * items.size * 1e-9


def wide(words: np.ndarray) -> np.ndarray:
    """Words as the kernels take them."""
    return np.ascontiguousarray(words, np.uint64)


def word_distances(queries: np.ndarray, items: np.ndarray) -> np.ndarray:
    """The (n, m) distances between (n, n_words) and (m, n_words) `Codes.words`, as integers."""
    kernels = KERNELS.if_loaded()
    if kernels is None:
        return _numpy_distances(queries, items)
    distances = np.empty((len(queries), len(items)), np.int32)
    kernels.distances(wide(queries), wide(items), distances)
    return distances


def _numpy_distances(queries: np.ndarray, items: np.ndarray) -> np.ndarray:
    """An XOR and a count for each word, in tiles that stay in cache."""
    n_queries, n_words = queries.shape
    max_distance = 8 * items.itemsize * n_words
    distances = np.zeros((n_queries, len(items)), np.min_scalar_type(max_distance))
    for tile in row_blocks(len(items), TILE_WORDS // n_words):
        by_word = np.ascontiguousarray(items[tile].T)
        for rows in row_blocks(n_queries, TILE_WORDS // by_word.shape[1]):
            for word in range(n_words):
                distances[rows, tile] += np.bitwise_count(queries[rows, word, None] ^ by_word[word])
    return distances


def histograms(
    queries: np.ndarray, items: np.ndarray, flags: np.ndarray, n_bins: int
) -> np.ndarray:
    """The (n, n_bins, 2) counts of m items by query, distance and flag.

    ``flags`` has a row of m packed bits for each of the n queries.
    """
    counts = np.zeros((len(queries), n_bins, 2), np.int64)
    kernels = KERNELS.if_loaded()
    if kernels is not None:
        kernels.histograms(wide(queries), wide(items), flags, counts)
        return counts
    bins = word_distances(queries, items).astype(np.min_scalar_type(2 * n_bins), copy=False)
    bins += bins  # A bin is 2 * distance + flag.
    bins += np.unpackbits(flags, axis=1, count=len(items), bitorder="little")
    for count, row in zip(counts, bins, strict=True):
        count.flat[:] = np.bincount(row, minlength=2 * n_bins)
    return counts
