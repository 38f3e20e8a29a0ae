"""Row blocks on threads, arranged so that the number of threads never changes a result.

Blocks have a fixed size, each runs on single-threaded BLAS, and their results are combined in
order. The number of threads is BLAS's current limit, so joblib and Dask workers stay within theirs.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mgbo_hash._support.blas import n_threads, serial_blas

Item = TypeVar("Item")
Output = TypeVar("Output")

# Few enough rows to stay in cache between numpy calls, and enough to make the calls few.
BLOCK_ROWS = 4096
THREAD_NAME = "mgbo_hash"


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Consecutive slices that cover ``n_rows`` rows."""
    size = max(size, 1)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


@serial_blas
def _run_in_order(
    work: Callable[[Item], Output], items: Sequence[Item], collect: Callable[[Output], None]
) -> None:
    """``collect(work(item))`` for each item: the work on threads, and the collecting in order."""
    if len(items) < 2 or not _can_use_pool():
        for item in items:
            collect(work(item))
        return
    pool = _pool(n_threads())
    held_work = serial_blas(work)
    futures: deque[Future[Output]] = deque()
    try:
        for item in items:  # The context holds numpy's settings.
            futures.append(pool.submit(copy_context().run, held_work, item))
        while futures:
            collect(futures.popleft().result())
    finally:  # After an error or an interrupt, no work goes on behind the caller's back.
        wait([future for future in futures if not future.cancel()])


def _can_use_pool() -> bool:
    """A worker must not wait for other workers. And pools close when the main thread ends."""
    is_worker = threading.current_thread().name.startswith(THREAD_NAME)
    return not is_worker and threading.main_thread().is_alive() and n_threads() > 1


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    """Its threads start when they are first needed, and are then kept."""
    return ThreadPoolExecutor(size, THREAD_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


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
    work: Callable[[slice], np.ndarray],
    shape: tuple[int, int],
    dtype: DTypeLike,
    size: int = BLOCK_ROWS,
) -> np.ndarray:
    """The array whose rows are ``work(rows)``, block by block."""
    stacked = np.empty(shape, dtype)

    def fill(rows: slice) -> None:
        stacked[rows] = work(rows)

    map_blocks(fill, row_blocks(shape[0], size))
    return stacked


def gram(matrix: np.ndarray) -> np.ndarray:
    """``matrix.T @ matrix``, summed in float64."""
    return sum_blocks(lambda rows: (matrix[rows].T @ matrix[rows],), row_blocks(len(matrix)))[0]
