"""Row blocks on threads, arranged so that the number of threads never changes a result.

Blocks have a fixed size, each runs on single-threaded BLAS, and their results are combined in
order. The number of threads is BLAS's current limit, so joblib and Dask workers stay within theirs.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from mgbo_hash._blas import serial_blas

Item = TypeVar("Item")
Output = TypeVar("Output")

# Few enough rows to stay in cache between numpy calls, and enough to make the calls few.
BLOCK_ROWS = 4096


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


def gram(matrix: np.ndarray) -> np.ndarray:
    """``matrix.T @ matrix``, summed in float64."""
    return sum_blocks(lambda rows: (matrix[rows].T @ matrix[rows],), row_blocks(len(matrix)))[0]
