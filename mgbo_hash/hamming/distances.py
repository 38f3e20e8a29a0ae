"""Hamming distances, by population counts on machine words."""

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._blocks import row_blocks, stack_blocks
from mgbo_hash._checks import check_memory
from mgbo_hash.hamming.codes import Codes, common_width

# Words in one XOR: few enough to stay in cache, and enough that threads seldom wait for the GIL.
TILE_WORDS = 2**17
# Distances that a thread holds at a time.
BLOCK_DISTANCES = 2**21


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
    queries = Codes.read(query_codes, "query_codes")
    database = queries if database_codes is None else Codes.read(database_codes, "database_codes")
    common_width(queries, database)
    shape = len(queries), len(database)
    check_memory(
        4 * shape[0] * shape[1],
        f"A {shape[0]:,} x {shape[1]:,} matrix of distances",
        "Use HammingNeighbors, or pass fewer queries at a time.",
    )
    query_words, words = queries.words(), database.words()
    return stack_blocks(
        lambda rows: word_distances(query_words[:, rows], words),
        shape,
        np.int32,
        queries_per_block(len(database)),
    )


def queries_per_block(n_items: int) -> int:
    """How many queries a thread should take on at once."""
    return int(np.clip(BLOCK_DISTANCES // max(n_items, 1), 1, 256))


def word_distances(queries: np.ndarray, items: np.ndarray) -> np.ndarray:
    """The distances between two `Codes.words` arrays, in the narrowest type that holds them."""
    n_queries, n_items = queries.shape[1], items.shape[1]
    distances = np.empty((n_queries, n_items), np.min_scalar_type(8 * items.itemsize * len(items)))
    height = max(TILE_WORDS // max(n_items, 1), 1)
    scratch = np.empty((min(height, n_queries), min(TILE_WORDS, n_items)), items.dtype)
    for columns in row_blocks(n_items, TILE_WORDS):
        for rows in row_blocks(n_queries, height):
            tile = distances[rows, columns]
            differing = scratch[: tile.shape[0], : tile.shape[1]]
            for word in range(len(items)):
                np.bitwise_xor(queries[word, rows, None], items[word, columns], out=differing)
                if word == 0:
                    np.bitwise_count(differing, out=tile)
                else:
                    tile += np.bitwise_count(differing)
    return distances


def distinct_codes(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes in order of first appearance, and each item's number among them."""
    keys = words[0] if len(words) == 1 else words.T.copy().view(f"V{words[:, 0].nbytes}").ravel()
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    return np.take(words, firsts[order], axis=1), numbers[groups]
