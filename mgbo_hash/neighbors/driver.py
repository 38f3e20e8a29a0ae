"""The search that both indexes share: blocks of queries, threads, the mask and re-ranking."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.neighbors.best import ALL_ROWS, Best, least

# Fewer rows than this are not worth handing to another thread.
MIN_PART_ROWS = 2**15
# Copying a row costs about as much as scanning it for this many queries.
COPY_COST = 8
# A block of queries holds at most this many candidates.
BLOCK_CANDIDATES = 2**21

# Offers a range of the rows to the running best of a block of queries.
Scan = Callable[[slice, Best], None]
# From a block of queries and their candidates' keys and rows, their sorted distances and rows.
Rerank = Callable[[Any, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Scanner(Protocol):
    """What an index supplies: how its rows are scored."""

    def __len__(self) -> int:
        """The number of rows."""

    def take(self, rows: np.ndarray) -> Self:
        """The same for a copy of some rows, which are numbered afresh."""

    def plan(self, n_queries: int) -> int:
        """Load the kernels if the job is worth it, and say how many queries make a block."""

    def scan_for(self, queries: Any) -> Scan:
        """The scan for a block of queries."""


@serial_blas
def search(
    scanner: Scanner,
    queries: Any,
    k: int,
    allowed: np.ndarray | None = None,
    n_candidates: int | None = None,
    rerank: Rerank | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The float64 distances and int64 rows, each (n_queries, k), of the nearest allowed rows.

    Without ``rerank`` the distances are the scan's keys. With it, it gets ``n_candidates`` rows.
    """
    n_queries, numbers = queries.shape[0], None
    n_allowed = len(scanner) if allowed is None else int(np.count_nonzero(allowed))
    if allowed is not None and n_queries * (len(scanner) - n_allowed) > COPY_COST * n_allowed:
        numbers, allowed = np.flatnonzero(allowed), None
        scanner = scanner.take(numbers)
    n_listed = min(n_candidates or k, n_allowed)
    blocks = row_blocks(n_queries, min(scanner.plan(n_queries), BLOCK_CANDIDATES // n_listed))
    # A block that is alone would leave the other threads idle, so they divide its rows.
    n_parts = serial_blas.n_threads() if len(blocks) == 1 else 1
    parts = row_blocks(len(scanner), max(-(-len(scanner) // n_parts), MIN_PART_ROWS))
    distances, indices = np.empty((n_queries, k)), np.empty((n_queries, k), np.int64)

    def find(block: slice) -> None:
        scan = scanner.scan_for(queries[block])

        def best_of(part: slice) -> Best:
            mask = ALL_ROWS if allowed is None else allowed
            scan(part, best := Best.empty(block.stop - block.start, n_listed, mask))
            return best

        keys, rows, _ = zip(*map_blocks(best_of, parts), strict=True)
        keys, rows = least(np.hstack(keys), np.hstack(rows), n_listed)
        rows = rows if numbers is None else numbers[rows]
        keys, rows = rerank(queries[block], keys, rows) if rerank else (keys, rows)
        distances[block], indices[block] = keys[:, :k], rows[:, :k]

    map_blocks(find, blocks)
    return distances, indices
