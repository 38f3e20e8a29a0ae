"""Exact search for the nearest codes by Hamming distance."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash.codes.distances import (
    BLOCK_DISTANCES,
    numpy_seconds,
    wide,
    word_distances,
)
from mgbo_hash.codes.groups import Groups
from mgbo_hash.neighbors.best import Best, least
from mgbo_hash.neighbors.driver import Neighbors, Scan, search
from mgbo_hash.neighbors.filters import RowFilter

KERNELS = Kernels("mgbo_hash.neighbors.hamming.kernels.scan")

# The queries in a block. In numpy, their distances to a tile of rows then stay in cache.
MAX_QUERIES = 32
# The kernels serve this many at once.
MAX_COMPILED_QUERIES = 64
# In numpy, the first this many distances are ranked in full, which gives each query a bound.
FIRST_STRETCH = 16_384
# Each later stretch is this many times longer, and yet lets few rows pass the bound.
GROWTH = 6


@dataclass(frozen=True)
class HammingScanner:
    """The `driver.Scanner` of codes, which come as `Codes.words` gives them, as do the queries."""

    words: np.ndarray
    copy_cost: float = 8
    is_flat: bool = True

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

    def resolve(self, queries: np.ndarray, found: Neighbors) -> Neighbors:
        return found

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
