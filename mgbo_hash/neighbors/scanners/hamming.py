"""Exact search by Hamming distance: for the nearest codes, or for all within a radius."""

from dataclasses import dataclass
from functools import partial
from typing import Self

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
from mgbo_hash.codes.groups import Groups
from mgbo_hash.neighbors.best import Best, least
from mgbo_hash.neighbors.driver import Neighbors, Scan, search
from mgbo_hash.neighbors.filters import RowFilter

KERNELS = Kernels("mgbo_hash.neighbors.kernels.hamming")

# The queries in a block. In numpy, their distances to a tile of rows then stay in cache.
MAX_QUERIES = 32
# The kernels serve this many at once.
MAX_COMPILED_QUERIES = 64
# In numpy, the first this many distances are ranked in full, which gives each query a bound.
FIRST_STRETCH = 16_384
# Each later stretch is this many times longer, and yet lets few rows pass the bound.
GROWTH = 6
# A match is an int32 and an int64.
MATCH_BYTES = 12
# The number of matches is first estimated from all pairs of this many queries and items.
PROBE_QUERIES = 512
PROBE_ITEMS = 4096


@dataclass(frozen=True)
class HammingScanner:
    """The `driver.Scanner` of codes, which come as `Codes.words` gives them, as do the queries."""

    words: np.ndarray
    copy_cost: float = 8
    is_divisible: bool = True

    @property
    def n_rows(self) -> int:
        return len(self.words)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.words.take(rows, axis=0))

    def plan(self, n_queries: int) -> int:
        is_compiled = KERNELS.for_job(numpy_seconds(n_queries, self.words))
        return MAX_COMPILED_QUERIES if is_compiled else MAX_QUERIES

    def scan_for(self, queries: np.ndarray) -> Scan:
        return partial(self._scan, queries)

    def _scan(self, queries: np.ndarray, part: slice, best: Best) -> None:
        kernels = KERNELS.if_loaded()
        if kernels is not None:
            kernels.scan(wide(queries), wide(self.words[part]), part.start, best)
            return
        # The k-th distance soon falls so low that the scan is little more than population counts.
        start = part.start
        size = max(best.keys.shape[1], FIRST_STRETCH // len(queries))
        while start < part.stop:
            stop = min(start + size, part.stop)
            best.admit(word_distances(queries, self.words[start:stop]), np.arange(start, stop))
            start = stop
            size = min(size * GROWTH, BLOCK_DISTANCES // len(queries))


def search_groups(
    groups: Groups, scanner: HammingScanner, queries: np.ndarray, k: int, row_filter: RowFilter
) -> Neighbors:
    """`driver.search`, by way of the distinct codes. The groups hold just the allowed rows."""

    def expand(block: np.ndarray, nearest_groups: Neighbors, k: int) -> Neighbors:
        nearest_rows = groups.expand(*least(*nearest_groups, k), k)
        if nearest_rows is None:
            return search(scanner, block, k, row_filter)
        return nearest_rows

    all_groups = RowFilter.of_all(len(groups.words))
    return search(HammingScanner(groups.words), queries, k, all_groups, rerank=expand)


def within(
    queries: np.ndarray, items: np.ndarray, radius: int, *, sort: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each query, the distances and numbers of the items at distance ``radius`` or less."""
    DISTANCE_KERNELS.for_job(numpy_seconds(len(queries), items))
    n_pairs = len(queries) * len(items)
    n_found = 0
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
