"""Exact search by scanning.

In numpy, a match is one int64 key that holds its query, distance and item, from the high bits down.
Sorting keys therefore ranks each query's matches, with ties in the order of the database.
"""

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.checks import MAX_ARRAY_BYTES, check_memory
from mgbo_hash.codes.distances import (
    BLOCK_DISTANCES,
    numpy_seconds,
    queries_per_block,
    wide,
    word_distances,
)
from mgbo_hash.codes.distances import KERNELS as DISTANCE_KERNELS
from mgbo_hash.neighbors.best import Best, scan_in_parts

KERNELS = Kernels("mgbo_hash.neighbors.kernels.hamming")

ITEM_BITS, DISTANCE_BITS = 36, 18
QUERY_SHIFT = ITEM_BITS + DISTANCE_BITS
# The most queries in a block. numpy's keys have room for each one's number.
MAX_QUERIES, MAX_COMPILED_QUERIES = 32, 64
# The first stretch of the database is ranked in full; each later one is this many times longer.
FIRST_STRETCH, GROWTH = 512, 4
# A match is an int32 and an int64. Their number is first judged from this many queries and items.
MATCH_BYTES, PROBE_QUERIES, PROBE_ITEMS = 12, 512, 4096


def query_blocks(n_queries: int, items: np.ndarray, k: int) -> list[slice]:
    """Blocks of queries for `nearest`, which then has the kernels if the job is worth it."""
    most = MAX_COMPILED_QUERIES if KERNELS.for_job(numpy_seconds(n_queries, items)) else MAX_QUERIES
    return row_blocks(n_queries, min(most, BLOCK_DISTANCES // k))


def nearest(queries: np.ndarray, items: np.ndarray, k: int, *, is_alone: bool) -> Best:
    """The sorted distances and numbers of a block of queries' k nearest items."""
    kernels = KERNELS.for_job(0)

    def scan(part: slice) -> Best:
        if kernels is None:
            return _nearest(queries, items[part], part.start, k)
        best = Best.empty(len(queries), k)
        kernels.nearest(wide(queries), wide(items[part]), part.start, best)
        return best

    return scan_in_parts(scan, len(items), k, is_alone=is_alone)


def within(
    queries: np.ndarray, items: np.ndarray, radius: int, *, sort: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each query, the distances and numbers of the items at distance ``radius`` or less."""
    DISTANCE_KERNELS.for_job(numpy_seconds(len(queries), items))
    n_pairs, n_found = len(queries) * len(items), 0
    if MATCH_BYTES * n_pairs > MAX_ARRAY_BYTES:
        rng = np.random.default_rng(0)
        probes = rng.choice(queries, PROBE_QUERIES), rng.choice(items, PROBE_ITEMS)
        _check_matches(int(n_pairs * np.mean(word_distances(*probes) <= radius)), radius)

    def find(rows: slice) -> list[tuple[np.ndarray, np.ndarray]]:
        nonlocal n_found
        matches = []
        for distances in word_distances(queries[rows], items):
            found = np.flatnonzero(distances <= radius)
            found = found[np.argsort(distances[found], kind="stable")] if sort else found
            matches.append((distances[found].astype(np.int32), found))
            n_found += len(found)
        _check_matches(n_found, radius)
        return matches

    blocks = map_blocks(find, row_blocks(len(queries), queries_per_block(len(items))))
    return [match for block in blocks for match in block]


def _check_matches(count: int, radius: int) -> None:
    check_memory(
        MATCH_BYTES * count,
        f"About {count:,} matches within a radius of {radius} bits",
        "Lower the radius, pass fewer queries at a time, or use kneighbors.",
    )


def _nearest(queries: np.ndarray, items: np.ndarray, first_row: int, k: int) -> Best:
    """The k-th distance so far bounds what is worth keeping.

    It soon falls so low that the scan is little more than the population counts.
    """
    n_queries, n_items, k = len(queries), len(items), min(k, len(items))
    start = min(max(k, FIRST_STRETCH), n_items)
    best = _first_of_each(_matches(queries, items, 0, start, None), n_queries, k)
    while start < n_items:
        stop = min(start * GROWTH, start + BLOCK_DISTANCES // n_queries, n_items)
        # A later item loses a tie, so only one that is strictly nearer can get in.
        keys = _matches(queries, items, start, stop, _distances_of(best[:, -1]))
        if len(keys):
            best = _first_of_each(np.append(best, keys), n_queries, k)
        start = stop
    return Best(_distances_of(best), (best & 2**ITEM_BITS - 1) + first_row)


def _distances_of(keys: np.ndarray) -> np.ndarray:
    return keys >> ITEM_BITS & 2**DISTANCE_BITS - 1


def _first_of_each(keys: np.ndarray, n_queries: int, k: int) -> np.ndarray:
    """The k least keys of each query, sorted. Each query must have that many."""
    keys.sort()
    return keys[keys.searchsorted(np.arange(n_queries) << QUERY_SHIFT)[:, None] + np.arange(k)]


def _matches(
    queries: np.ndarray, items: np.ndarray, start: int, stop: int, bounds: np.ndarray | None
) -> np.ndarray:
    """Keys of the items from ``start`` to ``stop`` that are nearer than each query's bound."""
    distances = word_distances(queries, items[start:stop])
    if bounds is None:
        found = np.arange(distances.size)
    else:
        found = np.flatnonzero(distances < bounds.astype(distances.dtype)[:, None])
    query, item = np.divmod(found, distances.shape[1])
    distance = distances.ravel()[found].astype(np.int64)
    return query << QUERY_SHIFT | distance << ITEM_BITS | item + start
