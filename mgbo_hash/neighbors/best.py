"""The best rows of each query, and how a scan for them is shared among threads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks

# Fewer rows than this are not worth handing to another thread.
MIN_PART_ROWS = 2**15


class Best(NamedTuple):
    """The k least keys so far of each query, and their rows. Ties go to the lower row."""

    keys: np.ndarray
    rows: np.ndarray

    @classmethod
    def empty(cls, n_queries: int, k: int) -> "Best":
        """Before any row is seen."""
        return cls(np.full((n_queries, k), np.inf), np.zeros((n_queries, k), np.int64))


def scan_in_parts(scan: Callable[[slice], Best], n_rows: int, k: int, *, is_alone: bool) -> Best:
    """The best of all rows, sorted, from the best of each part, in any order.

    A block of queries that is alone would leave the other threads idle, so they share its rows.
    """
    size = n_rows
    if is_alone and n_rows >= 2 * MIN_PART_ROWS:
        with serial_blas:
            size = max(-(-n_rows // serial_blas.n_threads()), MIN_PART_ROWS)
    parts = map_blocks(scan, row_blocks(n_rows, size))
    keys, rows = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    order = np.lexsort((rows, keys))[:, :k]
    return Best(np.take_along_axis(keys, order, 1), np.take_along_axis(rows, order, 1))
