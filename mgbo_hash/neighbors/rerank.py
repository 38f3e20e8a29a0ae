"""Re-ranking: exact distances to the candidates, whatever the rows' dtype, unit or offset."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import (
    as_floats,
    as_matrix,
    column_names,
    in_columns,
    is_real,
    widen,
)
from mgbo_hash.features.rows import as_canonical_csr, half_difference
from mgbo_hash.neighbors.best import least

# Values of listed rows that are held at a time.
BLOCK_VALUES = 2**16
# Sums run in this many lanes, so that the kernel can use vectors and still round as numpy does.
LANES = 16
# Between these squared lengths, no product of two overflows or loses digits.
SAFE_SQUARES = 1e-100, 1e100

KERNELS = Kernels("mgbo_hash.neighbors.kernels.rerank")


def read_originals(rows: Any, names: Any, shape: tuple[int, int]) -> Any:
    """Check the rows to re-rank with against an index's, without reading those of a memory map."""
    if type(rows) is np.ndarray and rows.shape == shape and rows.dtype.kind == "f":
        return rows
    if np.isscalar(rows) or isinstance(rows, PathLike):
        raise TypeError(
            "rerank must be the original rows, such as np.load(path, mmap_mode='r'); "
            f"got {rows!r}. The length of the short list is n_candidates."
        )
    rows = in_columns(rows, names, "rerank", "the index")
    rows = as_matrix(rows, "rerank")
    if not _is_chunked(rows):
        rows = rows.tocsr() if sparse.issparse(rows) else np.asarray(rows)
    if rows.shape != shape:
        raise ValueError(
            f"rerank must hold all the indexed rows, in order, and so have shape {shape}; "
            f"got shape {rows.shape}."
        )
    if rows.dtype != object and not is_real(rows.dtype):
        raise TypeError(f"rerank must hold real numbers; got dtype {rows.dtype}.")
    return rows


def _is_chunked(rows: Any) -> bool:
    """The arrays of HDF5, Zarr and Dask stay where they are. A table may have a column "chunks"."""
    return hasattr(rows, "chunks") and not column_names(rows)


def _read(source: Any, numbers: np.ndarray) -> Any:
    """Some of the rows, which must be finite."""
    if _is_chunked(source):
        distinct, places = np.unique(numbers, return_inverse=True)
        rows = np.asarray(source[distinct])[places]
    else:
        rows = source[numbers]
    rows = as_floats(rows) if rows.dtype == object else widen(rows)
    if not np.isfinite(rows.data if sparse.issparse(rows) else rows).all():
        values = sparse.coo_array(rows.astype(np.float64))
        first = numbers[values.coords[0][~np.isfinite(values.data)][0]]
        raise ValueError(f"rerank contains NaN or infinity, in row {first}.")
    return rows


def sort_decoded(
    decode: Callable[[np.ndarray], Any],
    width: int,
    metric: str,
    queries: Any,
    keys: np.ndarray,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A `driver.Rerank` by the rows that ``decode`` gives by number, about ``width`` wide."""
    listed, distances = candidates.ravel(), np.empty(candidates.shape)
    for pairs in row_blocks(len(listed), BLOCK_VALUES // width):
        asking = widen(queries[np.arange(pairs.start, pairs.stop) // candidates.shape[1]])
        distances.flat[pairs] = paired_distances(asking, decode(listed[pairs]), metric)
    return least(distances, candidates, candidates.shape[1])


def sort_originals(
    rows: Any, width: int, metric: str, queries: Any, keys: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A `driver.Rerank` by the original rows."""
    is_plain = (
        isinstance(rows, np.ndarray)
        and rows.dtype in (np.float32, np.float64)
        and rows.flags.c_contiguous
        and rows.flags.aligned
    )
    if is_plain and isinstance(queries, np.ndarray) and queries.itemsize <= 8:
        kernels = KERNELS.for_job(candidates.size * width * 4e-9)
        if (
            kernels
            and (found := kernels.distances(widen(queries), rows, candidates, metric)) is not None
        ):
            return least(found, candidates, candidates.shape[1])
    return sort_decoded(partial(_read, rows), width, metric, queries, keys, candidates)


def paired_distances(first: Any, second: Any, metric: str) -> np.ndarray:
    """The distance from each row to its partner. Under cosine, a zero row is at 1 from all."""
    if sparse.issparse(first) or sparse.issparse(second):
        first, second = _side_by_side(as_canonical_csr(first), as_canonical_csr(second))
    with np.errstate(over="ignore", under="ignore"):
        if metric == "euclidean":
            _, squares, exponents = _tamed(half_difference(second, first))
            return np.ldexp(np.sqrt(squares), exponents + 1)
        (a, a_squares, a_exponents), (b, b_squares, b_exponents) = (
            _tamed(rows.astype(np.float64, order="C", copy=False)) for rows in (first, second)
        )
        products = _products(a, b)
        if metric == "inner_product":
            return 0.0 - np.ldexp(products, a_exponents + b_exponents)
        return (1 - products / np.sqrt(a_squares * b_squares).clip(1e-300)).clip(0, 2)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of each row with its partner, summed in a fixed order."""
    terms = np.zeros((len(first), -(-first.shape[1] // LANES), LANES))
    np.multiply(first, second, out=terms.reshape(len(first), -1)[:, : first.shape[1]])
    return terms.sum(axis=1).cumsum(axis=1)[:, -1]


def _tamed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows divided by powers of two so that products stay in range; their squares; the powers."""
    squares, exponents = _products(rows, rows), np.zeros(len(rows), np.int32)
    if ((squares > SAFE_SQUARES[0]) & (squares < SAFE_SQUARES[1])).all():
        return rows, squares, exponents
    exponents = np.frexp(np.abs(rows).max(axis=1))[1]
    rows = np.ldexp(rows, -exponents[:, None])
    return rows, _products(rows, rows), exponents


def _side_by_side(first: sparse.csr_array, second: sparse.csr_array) -> tuple[Any, Any]:
    """Dense rows that hold, for each pair, just the columns in which either has a value."""
    pairs = first + 1j * second
    sizes = np.diff(pairs.indptr)
    dense = np.zeros((len(sizes), max(sizes.max(), 1)), complex)
    dense[np.arange(dense.shape[1]) < sizes[:, None]] = pairs.data
    return dense.real, dense.imag
