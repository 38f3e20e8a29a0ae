"""Re-ranking: exact distances to the candidates, whatever the rows' dtype, unit or offset."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import as_floats, as_matrix, in_columns, is_real, widen
from mgbo_hash.features.rows import as_canonical_csr, half_difference
from mgbo_hash.neighbors.best import least

# Values of listed rows that are held at a time.
BLOCK_VALUES = 2**16


def row_reader(rows: Any, index: Any) -> Callable[[np.ndarray], Any]:
    """Check the original rows against an index; and give what reads some of them by number."""
    if np.isscalar(rows) or isinstance(rows, PathLike):
        raise TypeError(
            "rerank must be the original rows, such as np.load(path, mmap_mode='r'); "
            f"got {rows!r}. The length of the short list is n_candidates."
        )
    rows = in_columns(rows, getattr(index, "feature_names_in_", None), "rerank", "the index")
    rows = as_matrix(rows, "rerank")
    if not hasattr(rows, "chunks"):  # Those of HDF5, Zarr and Dask stay where they are.
        rows = rows.tocsr() if sparse.issparse(rows) else np.asarray(rows)
    if rows.shape != (shape := (index.n_samples_fit_, index.n_features_in_)):
        raise ValueError(
            f"rerank must hold all the indexed rows, in order, and so have shape {shape}; "
            f"got shape {rows.shape}."
        )
    if rows.dtype != object and not is_real(rows.dtype):
        raise TypeError(f"rerank must hold real numbers; got dtype {rows.dtype}.")
    return partial(_read, rows)


def _read(source: Any, numbers: np.ndarray) -> Any:
    """Some of the rows, which must be finite."""
    if hasattr(source, "chunks"):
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


def sort_exactly(
    fetch: Callable[[np.ndarray], Any],
    width: int,
    metric: str,
    queries: Any,
    keys: np.ndarray,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The distances to the (n_queries, m) candidates, and those, sorted. ``keys`` are not needed.

    ``fetch`` gives rows by their numbers, with about ``width`` values each.
    """
    listed, distances = candidates.ravel(), np.empty(candidates.shape)
    for pairs in row_blocks(len(listed), BLOCK_VALUES // width):
        asking = widen(queries[np.arange(pairs.start, pairs.stop) // candidates.shape[1]])
        distances.flat[pairs] = paired_distances(asking, fetch(listed[pairs]), metric)
    return least(distances, candidates, candidates.shape[1])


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
        products = np.einsum("ij,ij->i", a, b)
        if metric == "inner_product":
            return 0.0 - np.ldexp(products, a_exponents + b_exponents)
        return (1 - products / np.sqrt(a_squares * b_squares).clip(1e-300)).clip(0, 2)


def _tamed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows divided by powers of two so that products stay in range; their squares; the powers."""
    squares, exponents = np.einsum("ij,ij->i", rows, rows), np.zeros(len(rows), np.int32)
    if ((squares > 1e-100) & (squares < 1e100)).all():
        return rows, squares, exponents
    exponents = np.frexp(np.abs(rows).max(axis=1))[1]
    rows = np.ldexp(rows, -exponents[:, None])
    return rows, np.einsum("ij,ij->i", rows, rows), exponents


def _side_by_side(first: sparse.csr_array, second: sparse.csr_array) -> tuple[Any, Any]:
    """Dense rows that hold, for each pair, just the columns in which either has a value."""
    pairs = first + 1j * second
    sizes = np.diff(pairs.indptr)
    dense = np.zeros((len(sizes), max(sizes.max(), 1)), complex)
    dense[np.arange(dense.shape[1]) < sizes[:, None]] = pairs.data
    return dense.real, dense.imag
