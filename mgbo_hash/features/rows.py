"""Arithmetic on dense or sparse rows that loses nothing to their dtype, unit or offset."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.utils import assert_all_finite

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.ranges import entry_rows


def check_finite(values: np.ndarray) -> None:
    """Raise scikit-learn's usual error for NaN or infinity. Its own test can overflow."""
    is_finite = np.isfinite(values)
    if not is_finite.all():
        with config_context(assume_finite=False):  # We have looked already.
            assert_all_finite(values[~is_finite][:1], input_name="X")


def difference(X: np.ndarray, center: np.ndarray) -> np.ndarray:
    """``X - center`` in the narrowest float type that holds both."""
    if X.dtype.kind in "iu" and center.dtype.kind in "iu" and X.dtype.itemsize == 8:
        # float64 has 53 bits, so a large offset must go before the conversion.
        high, low = np.divmod(X, 2**32)
        center_high, center_low = np.divmod(center.astype(f"{center.dtype.kind}8"), 2**32)
        highs = np.subtract(high, center_high, dtype=float, order="C")
        return highs * 2**32 + np.subtract(low, center_low, dtype=float)
    return np.subtract(X, center, dtype=np.result_type(X, center, np.float32), order="C")


def times_powers(rows: Any, exponents: np.ndarray) -> Matrix:
    """``rows * 2**exponents``, in place."""
    if not sparse.issparse(rows):
        return np.ldexp(rows, exponents, out=rows)
    rows.data = np.ldexp(rows.data, np.broadcast_to(exponents, rows.shape[1:])[rows.indices])
    rows.eliminate_zeros()
    return rows


def half_difference(X: Matrix, center: np.ndarray) -> Any:
    """``(X - center) / 2`` in float64, which cannot overflow."""
    if sparse.issparse(X):
        if not center.any():
            return X / 2
        return X / 2 - sparse.csr_array(center[None] / 2)[np.zeros(X.shape[0], int)]
    if X.dtype.kind in "iu" and center.dtype.kind in "iu":
        return difference(X, center).astype(np.float64) / 2
    halves = np.multiply(X, 0.5, dtype=np.result_type(X, np.float64), order="C")
    halves -= np.multiply(center, 0.5, dtype=halves.dtype)
    return halves.astype(np.float64, copy=False)


def polar_form(rows: Any) -> tuple[Any, np.ndarray]:
    """Scale float rows to unit length in place; also give the log2 of their old lengths."""
    if sparse.issparse(rows):
        owners = entry_rows(rows.indptr)
        peaks = np.zeros(rows.shape[0])
        np.maximum.at(peaks, owners, np.abs(rows.data))
        rows.data /= peaks[owners]
        norms = np.sqrt(np.bincount(owners, rows.data**2, len(peaks)))
        rows.data /= norms[owners]
    else:
        peaks = np.maximum(rows.max(axis=1), -rows.min(axis=1))
        rows /= np.where(peaks > 0, peaks, 1)[:, None]
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        rows /= np.maximum(norms, 1)[:, None]
    with np.errstate(divide="ignore"):
        return rows, np.log2(peaks) + np.log2(norms)


def unit_rows(rows: Matrix) -> Any:
    """A copy of float rows, or of any sparse ones, at unit length. A zero row stays zero."""
    directions, _ = polar_form(as_canonical_csr(rows) if sparse.issparse(rows) else rows.copy())
    return directions


def as_canonical_csr(X: Matrix) -> sparse.csr_array:
    """A finite float64 copy with sorted columns, and without repeated entries or stored zeros."""
    rows = sparse.csr_array(X if sparse.issparse(X) else X.astype(float), dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    check_finite(rows.data)
    return rows


def select_columns(rows: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """``rows[:, columns]`` for sorted columns, without scipy's table as long as a row."""
    places = np.minimum(columns.searchsorted(rows.indices), len(columns) - 1)
    data = rows.data * (columns[places] == rows.indices)
    selected = sparse.csr_array((data, places, rows.indptr), (rows.shape[0], len(columns)))
    selected.eliminate_zeros()
    return selected
