"""Row blocks on threads, arranged so that the number of threads never changes a result.

Blocks have a fixed size, each runs on single-threaded BLAS, and their results are combined in
order. The number of threads is BLAS's current limit, so joblib and Dask workers stay within theirs.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from numpy.typing import DTypeLike

from mgbo_hash._support.blas import n_threads, serial_blas

Item = TypeVar("Item")
Output = TypeVar("Output")

# Few enough rows to stay in cache between numpy calls, and enough to make the calls few.
BLOCK_ROWS = 4096


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Consecutive slices that cover ``n_rows`` rows."""
    size = max(size, 1)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


@serial_blas
def _run_in_order(
    work: Callable[[Item], Output], items: Sequence[Item], collect: Callable[[Output], None]
) -> None:
    """``collect(work(item))`` for each item, with the work on threads and the collecting in order.

    The caller works too, and threads fetch their own items. With a future for each block, as in
    `ThreadPoolExecutor.map`, a radius search takes 1.5 times as long, and a small fit 1.25 times.
    """
    if len(items) == 1:  # The queue below would take a tenth of a small fit.
        collect(work(items[0]))
        return

    waiting = deque(enumerate(items))
    finished: dict[int, Output] = {}
    n_collected = 0
    lock = threading.Lock()

    @serial_blas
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

    helpers: list[Future[None]] = []
    n_helpers = min(n_threads(), len(items)) - 1
    try:
        with suppress(RuntimeError):  # No thread can start, as at exit: the caller does it all.
            for _ in range(n_helpers):
                # The context holds numpy's settings.
                helpers.append(_pool().submit(copy_context().run, drain))
        drain()
    finally:
        # A helper that has not begun may be queued behind this very call, so is not waited for.
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error


@cache
def _pool() -> ThreadPoolExecutor:
    """Helper threads, started when first needed and then kept: starting one costs a small job."""
    return ThreadPoolExecutor(max(joblib.cpu_count() - 1, 1), "mgbo_hash")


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
