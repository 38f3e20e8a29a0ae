"""Arrays that are read on demand, such as those of HDF5, Zarr and Dask."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import check_unmasked, is_pandas, is_real

# A batch holds about this many values: little memory, and yet few reads.
BATCH_VALUES = 2**22


def is_lazy(X: Any) -> bool:
    """Whether X is a matrix of numbers that is not in memory, but gives rows when indexed."""
    is_in_memory = isinstance(X, np.ndarray) or sparse.issparse(X) or is_pandas(X)
    if is_in_memory or not hasattr(X, "__getitem__"):
        return False
    shape = getattr(X, "shape", ())
    has_known_sizes = all(isinstance(size, int | np.integer) for size in shape)
    if len(shape) != 2 or not has_known_sizes or 0 in shape:
        return False
    try:
        return is_real(np.dtype(X.dtype))
    except (AttributeError, TypeError):  # A table has no dtype, and a tensor has one of its own.
        return False


def read(X: Any, rows: slice | np.ndarray) -> np.ndarray:
    """A range of the rows, or those with some sorted and distinct numbers."""
    values = X[rows]
    check_unmasked(values, "The array")
    return np.asarray(values)


def batches(X: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """All rows, a range at a time. A range has whole chunks, so that none is read twice."""
    chunk_rows = 1
    with suppress(Exception):  # Chunks are only a hint, and Zarr raises if they are irregular.
        chunk_rows = max(int(np.max(X.chunks[0])), 1)  # Dask gives the size of every chunk.
    n_chunks = max(BATCH_VALUES // (chunk_rows * X.shape[1]), 1)
    for rows in row_blocks(X.shape[0], n_chunks * chunk_rows):
        yield rows, read(X, rows)
