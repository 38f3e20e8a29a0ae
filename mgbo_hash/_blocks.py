"""Row blocks on threads, arranged so that the number of threads never changes a result.

Blocks have a fixed size, each runs on single-threaded BLAS, and their results are combined in
order. The number of threads is BLAS's current limit, so joblib and Dask workers stay within theirs.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, ExitStack
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

# Few enough rows to stay in cache between numpy calls, and enough to make the calls few.
BLOCK_ROWS = 4096
# A multiple of the usual BLAS kernel heights (4, 6, 8, 12, 16), so no row meets an edge kernel.
TILE_ROWS = 48


@cache
def thread_pools(user_api: str) -> ThreadpoolController:
    """The loaded "blas" or "openmp" libraries. Finding them takes milliseconds, hence the cache."""
    return ThreadpoolController().select(user_api=user_api)


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread, and yields the number of threads that it had.

    The limit is process-wide, so the first caller to enter sets it and the last one restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits = ExitStack()
        self._n_callers = 0
        self._n_threads = 1

    def __enter__(self) -> int:
        with self._lock:
            if self._n_callers == 0:
                blas = thread_pools("blas")
                self._n_threads = min((pool["num_threads"] for pool in blas.info()), default=1)
                self._limits.enter_context(blas.limit(limits=1))
            self._n_callers += 1
            return self._n_threads

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_callers -= 1
            if self._n_callers == 0:
                self._limits.close()


serial_blas = _SerialBlas()


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Consecutive slices that cover ``n_rows`` rows."""
    size = max(size, 1)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def _run_in_order(
    work: Callable[[Item], Output], items: Sequence[Item], collect: Callable[[Output], None]
) -> None:
    """``collect(work(item))`` for each item, with the work on threads and the collecting in order.

    The caller works too, and threads fetch their own items, since a future for each block costs
    too much in hand-overs.
    """
    waiting = deque(enumerate(items))
    finished: dict[int, Output] = {}
    n_collected = 0
    lock = threading.Lock()

    def drain() -> None:
        nonlocal n_collected
        try:
            while True:
                with lock:
                    if not waiting:
                        return
                    index, item = waiting.popleft()
                finished[index] = work(item)
                with lock:
                    while n_collected in finished:
                        collect(finished.pop(n_collected))
                        n_collected += 1
        finally:
            with lock:  # After an error or an interrupt, the other threads stop too.
                waiting.clear()

    with serial_blas as n_threads:
        n_helpers = min(n_threads, len(items)) - 1
        if n_helpers < 1:
            return drain()
        with ThreadPoolExecutor(n_helpers) as pool:
            helpers = [pool.submit(drain) for _ in range(n_helpers)]
            drain()
        for helper in helpers:
            helper.result()


def map_blocks(work: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """``work(item)`` for each item, in order. A single item starts no thread."""
    outputs: list[Output] = []
    _run_in_order(work, items, outputs.append)
    return outputs


def sum_blocks(work: Callable[[Item], tuple[Any, ...]], items: Sequence[Item]) -> list[Any]:
    """Add up, in order and in float64, the tuples of terms that ``work`` returns."""
    totals: list[Any] = []

    def add(terms: tuple[Any, ...]) -> None:
        if totals:
            for total, term in zip(totals, terms, strict=True):
                total += term
        else:
            totals.extend(np.array(term, dtype=np.float64) for term in terms)

    _run_in_order(work, items, add)
    return totals


def stack_blocks(
    work: Callable[[slice], np.ndarray], shape: tuple[int, int], dtype: Any, size: int = BLOCK_ROWS
) -> np.ndarray:
    """The array whose rows are ``work(rows)``, block by block."""
    stacked = np.empty(shape, dtype)

    def fill(rows: slice) -> None:
        stacked[rows] = work(rows)

    map_blocks(fill, row_blocks(shape[0], size))
    return stacked


def rowwise_product(rows: Any, matrix: np.ndarray) -> np.ndarray:
    """``rows @ matrix``, rounded the same way for a row whatever other rows come with it.

    BLAS picks its kernel, and so its order of summation, by the shape of the product. Here every
    product has one shape. Sparse products go row by row as it is.
    """
    if not isinstance(rows, np.ndarray):
        return rows @ matrix
    n_rows, width = rows.shape
    if n_rows % TILE_ROWS:
        rows = np.concatenate([rows, np.zeros((-n_rows % TILE_ROWS, width), rows.dtype)])
    tiles = np.ascontiguousarray(rows).reshape(-1, TILE_ROWS, width)
    return (tiles @ matrix).reshape(len(rows), -1)[:n_rows]
