"""The search that both indexes share, from blocks of queries to their results or their graph."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse
from sklearn import get_config

from mgbo_hash._support import blas
from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.features.nearest import other_places
from mgbo_hash.neighbors.best import NO_ROW, Best, least
from mgbo_hash.neighbors.filters import RowFilter

# Less work than copying this many rows is not worth handing to another thread.
MIN_PART_ROWS = 2**12
# A block of queries holds at most this many candidates.
BLOCK_CANDIDATES = 2**21

# The (n_queries, k) distances and row numbers of some queries' neighbours, nearest first.
Neighbors = tuple[np.ndarray, np.ndarray]
# Offers a range of the rows to the running best of a block of queries.
Scan = Callable[[slice, Best], None]
# From a block of queries, their candidates in any order, and k, their k nearest. A candidate whose
# key is infinite only fills a place.
Rerank = Callable[[Any, Neighbors, int], Neighbors]

MODES = ("connectivity", "distance")


class Scanner(Protocol):
    """What an index supplies: how its rows are scored."""

    @property
    def n_rows(self) -> int:
        """The number of rows."""

    @property
    def copy_cost(self) -> float:
        """For how many queries the rows can be scanned in the time that it takes to copy them."""

    @property
    def is_flat(self) -> bool:
        """Whether each query scans every row, so that threads can share out the rows."""

    def take(self, rows: np.ndarray) -> Self:
        """The same for a copy of some rows, which are numbered afresh."""

    def plan(self, n_queries: int) -> int:
        """Load the kernels if the job is worth it, and say how many queries make a block."""

    def scan_for(self, queries: Matrix) -> Scan:
        """The scan for a block of queries."""

    def resolve(self, queries: Matrix, found: Neighbors) -> Neighbors:
        """The distances and row numbers of the candidates, from a scan's own keys and tags."""


def search(
    scanner: Scanner,
    queries: Matrix,
    k: int,
    row_filter: RowFilter,
    *,
    n_candidates: int | None = None,
    rerank: Rerank | None = None,
) -> Neighbors:
    """The float64 distances and int64 numbers of each query's k nearest allowed rows.

    The scan finds ``n_candidates`` rows for each query. They are ordered by ``rerank``, or else by
    the distances of `Scanner.resolve`. The filter must leave each query k rows.
    """
    n_queries = queries.shape[0]
    n_listed = min(n_candidates or k, row_filter.n_allowed)
    old_numbers = None
    if _is_worth_copying(scanner, n_queries, row_filter.n_allowed):
        old_numbers = np.flatnonzero(row_filter.allowed)
        scanner = scanner.take(old_numbers)
        row_filter = row_filter.renumbered(old_numbers)
    blocks, parts = _divide_work(scanner, n_queries, n_listed)

    def answer(block: slice) -> Neighbors:
        own_queries = queries[block]
        own_filter = row_filter.of_queries(block)
        found = _scan_parts(scanner, own_queries, parts, n_listed, own_filter)
        keys, rows = scanner.resolve(own_queries, found)
        if len(own_filter.excluded):
            # A query may have fewer rows than places. An empty place must still name a real row.
            nearest = np.take_along_axis(rows, keys.argmin(axis=1, keepdims=True), axis=1)
            rows = np.where(rows == NO_ROW, nearest, rows)
        if old_numbers is not None:
            rows = old_numbers[rows]
        if rerank is None:
            return least(keys, rows, k)
        return rerank(own_queries, (keys, rows), k)

    if n_queries == 1 and len(parts) == 1:
        return answer(blocks[0])  # Setting up threads would be much of the time for one query.

    distances = np.empty((n_queries, k))
    indices = np.empty((n_queries, k), np.int64)

    def fill(block: slice) -> None:
        distances[block], indices[block] = answer(block)

    map_blocks(fill, blocks)
    return distances, indices


def _is_worth_copying(scanner: Scanner, n_queries: int, n_allowed: int) -> bool:
    """Whether copying the allowed rows is quicker than passing over the others for each query."""
    return n_queries * (scanner.n_rows - n_allowed) > scanner.copy_cost * n_allowed


def _divide_work(
    scanner: Scanner, n_queries: int, n_listed: int
) -> tuple[list[slice], list[slice]]:
    """Blocks of queries and parts of the rows. Threads share the rows only if queries are few.

    The sizes may follow the number of threads, since keys are exact and ties go by row number.
    """
    block_size = min(scanner.plan(n_queries), BLOCK_CANDIDATES // n_listed)
    n_rows = scanner.n_rows
    min_part_size = MIN_PART_ROWS * scanner.copy_cost / max(n_queries, 1)
    if n_queries == 1 and not (scanner.is_flat and n_rows >= 2 * min_part_size):
        return [slice(0, 1)], [slice(0, n_rows)]

    n_threads = blas.n_threads()
    part_size = n_rows
    if not scanner.is_flat:
        block_size = min(block_size, -(-n_queries // n_threads))
    elif n_queries <= block_size:
        part_size = max(-(-n_rows // n_threads), int(min_part_size), MIN_PART_ROWS // 4)
    return row_blocks(n_queries, block_size), row_blocks(n_rows, part_size)


def _scan_parts(
    scanner: Scanner, queries: Matrix, parts: list[slice], n_listed: int, row_filter: RowFilter
) -> Neighbors:
    """The keys and rows of a block of queries' best, among all parts of the rows."""
    scan = scanner.scan_for(queries)

    def best_of(part: slice) -> Best:
        best = Best.empty(queries.shape[0], n_listed, row_filter)
        scan(part, best)
        return best

    if len(parts) == 1:
        best = best_of(parts[0])
        return best.keys, best.rows
    bests = map_blocks(best_of, parts)
    keys = np.hstack([best.keys for best in bests])
    rows = np.hstack([best.rows for best in bests])
    return least(keys, rows, n_listed)


def as_graph(
    distances: np.ndarray, indices: np.ndarray, n_rows: int, mode: str
) -> sparse.csr_matrix | sparse.csr_array:
    """The (n_queries, k) results as CSR of n_rows columns, in their order, with zeros stored."""
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    return ragged_graph(distances.ravel(), indices.ravel(), starts, n_rows, mode)


def ragged_graph(
    distances: np.ndarray, indices: np.ndarray, starts: np.ndarray, n_rows: int, mode: str
) -> sparse.csr_matrix | sparse.csr_array:
    """The same for results that lie end to end, with each query's from its start to the next."""
    entries = distances.astype(np.float64) if mode == "distance" else np.ones(len(indices))
    graph = sparse.csr_matrix((entries, indices, starts), (len(starts) - 1, n_rows))
    if get_config().get("sparse_interface") == "sparray":
        return sparse.csr_array(graph)
    return graph


def without_self(
    distances: np.ndarray, indices: np.ndarray, own_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (n, k + 1) results, the first k that are not the query's own row."""
    others = other_places(indices, own_rows)
    return np.take_along_axis(distances, others, 1), np.take_along_axis(indices, others, 1)
