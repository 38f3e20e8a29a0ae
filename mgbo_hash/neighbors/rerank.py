"""Exact distances from queries to their short lists, whatever the rows' dtype, unit or offset."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash.features.rows import as_canonical_csr, half_difference

# Values of listed rows that are held at a time.
BLOCK_VALUES = 2**16


def sort_exactly(
    X: Any, candidates: np.ndarray, fetch: Callable[[np.ndarray], Any], width: int, metric: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each query's distances to its candidates, and those, nearest first and ties to the lower.

    ``fetch`` gives rows by their numbers, with about ``width`` values each.
    """
    candidates = np.sort(candidates, axis=1)
    listed, distances = candidates.ravel(), np.empty(candidates.shape)
    for pairs in row_blocks(len(listed), BLOCK_VALUES // width):
        queries = X[np.arange(pairs.start, pairs.stop) // candidates.shape[1]]
        distances.flat[pairs] = paired_distances(queries, fetch(listed[pairs]), metric)
    order = np.argsort(distances, axis=1, kind="stable")
    return np.take_along_axis(distances, order, 1), np.take_along_axis(candidates, order, 1)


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
