"""The search that both indexes share: blocks of queries, threads, the mask and re-ranking."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.neighbors.best import ALL_ROWS, Best, least

# Less work than this many copies of a row is not worth handing to another thread.
MIN_PART_ROWS = 2**12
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

    @property
    def copy_cost(self) -> float:
        """For how many queries the rows can be scanned in the time that it takes to copy them."""

    @property
    def is_divisible(self) -> bool:
        """Whether threads may scan different ranges of the rows for one query."""

    def take(self, rows: np.ndarray) -> Self:
        """The same for a copy of some rows, which are numbered afresh."""

    def plan(self, n_queries: int) -> int:
        """Load the kernels if the job is worth it, and say how many queries make a block."""

    def scan_for(self, queries: Any) -> Scan:
        """The scan for a block of queries."""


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
    if (
        allowed is not None
        and n_queries * (len(scanner) - n_allowed) > scanner.copy_cost * n_allowed
    ):
        numbers, allowed = np.flatnonzero(allowed), None
        scanner = scanner.take(numbers)
    n_listed = min(n_candidates or k, n_allowed)
    size, parts = (
        min(scanner.plan(n_queries), BLOCK_CANDIDATES // n_listed),
        [slice(0, len(scanner))],
    )
    # A small job runs here and now. Else threads divide the queries or, if those are few, the rows.
    is_small = n_queries == 1 and len(scanner) < 2 * MIN_PART_ROWS * scanner.copy_cost
    if not is_small:
        with serial_blas:
            n_threads = serial_blas.n_threads()
        if scanner.is_divisible and n_queries <= size:
            least_rows = int(MIN_PART_ROWS * scanner.copy_cost / max(n_queries, 1))
            parts = row_blocks(len(scanner), max(-(-len(scanner) // n_threads), least_rows, 1024))
        if len(parts) == 1 and not scanner.is_divisible:
            size = min(size, -(-n_queries // n_threads))
    distances, indices = np.empty((n_queries, k)), np.empty((n_queries, k), np.int64)

    def find(block: slice) -> None:
        scan = scanner.scan_for(queries[block])

        def best_of(part: slice) -> Best:
            mask = ALL_ROWS if allowed is None else allowed
            scan(part, best := Best.empty(block.stop - block.start, n_listed, mask))
            return best

        keys, rows, _ = (
            best_of(parts[0]) if len(parts) == 1 else _joined(map_blocks(best_of, parts))
        )
        keys, rows = least(keys, rows, n_listed)
        rows = rows if numbers is None else numbers[rows]
        keys, rows = rerank(queries[block], keys, rows) if rerank else (keys, rows)
        distances[block], indices[block] = keys[:, :k], rows[:, :k]

    if is_small:
        find(slice(0, 1))
    else:
        map_blocks(find, row_blocks(n_queries, size))
    return distances, indices


def _joined(parts: list[Best]) -> Best:
    return Best(
        np.hstack([one.keys for one in parts]), np.hstack([one.rows for one in parts]), ALL_ROWS
    )


def without_self(
    distances: np.ndarray, indices: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (n, k + 1) results, the first k that are not the query's ``own`` row."""
    others = np.argsort(indices == own[:, None], kind="stable")[:, :-1]
    return np.take_along_axis(distances, others, 1), np.take_along_axis(indices, others, 1)
