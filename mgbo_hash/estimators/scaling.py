"""Rows in any dtype, unit or offset, as float32 rows of about unit length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite

# The typical radius is the one that this share of the rows stay within.
RADIUS_QUANTILE = 0.9
# Rows beyond this many typical radii are drawn in, to less than twice as many.
OUTLIER_RADII = 2.0


@dataclass(frozen=True, eq=False)
class Scaler:
    """Computes ``(x - center) * 2**exponents``, and draws in the rows longer than ``limit``.

    A power of two scales without rounding, so the same numbers give the same rows in any dtype.
    With ``cosine`` every row gets unit length instead. A scaler fitted on sparse data has no
    ``center``, gives sparse rows, and keeps only ``columns``: those that held any value.
    """

    center: np.ndarray | None
    columns: np.ndarray | None
    exponents: np.ndarray
    limit: float
    cosine: bool

    def __call__(self, X: Any, dtype: Any = np.float32) -> Any:
        """Scale a block of rows to float32 values, held in ``dtype`` if they are dense."""
        if self.center is None:
            return self._scale_sparse(X)
        X = X.toarray() if sparse.issparse(X) else X
        rows = self._scale_with_care(X) if self.cosine else self._scale_quickly(X)
        return rows.astype(dtype, copy=False)

    def _scale_quickly(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            rows = _difference(X, self.center)
            rows *= np.ldexp(rows.dtype.type(1), self.exponents)
            rows = rows.astype(np.float32, copy=False)
            is_unusual = ~(np.einsum("ij,ij->i", rows, rows) <= self.limit**2)
        if is_unusual.any():
            rows[is_unusual] = self._scale_with_care(X[is_unusual])
        return rows

    def _scale_with_care(self, X: np.ndarray) -> np.ndarray:
        """The slow way, which nothing finite can overflow."""
        check_finite(X)
        top = self.exponents.max()
        halves = np.ldexp(_half_difference(X, self.center), self.exponents - top)
        directions, log_lengths = _polar_form(halves)
        directions *= self._lengths(log_lengths + top + 1)[:, None]
        return directions.astype(np.float32)

    def _scale_sparse(self, X: Any) -> sparse.csr_array:
        rows = _canonical(X)
        if self.columns is not None:
            rows = _select_columns(rows, self.columns)
        directions, log_lengths = _polar_form(rows)
        lengths = self._lengths(log_lengths + self.exponents)
        directions.data *= np.repeat(lengths, np.diff(directions.indptr))
        return directions.astype(np.float32)

    def _lengths(self, log_lengths: np.ndarray) -> np.ndarray:
        """New lengths from the log2 of the scaled ones. Drawing in keeps their order."""
        if self.cosine:
            return np.ones(len(log_lengths))
        excess = (log_lengths - np.log2(self.limit)) * np.log(2)
        return self.limit * (np.exp(np.minimum(excess, 0)) + 1 - 1 / (1 + np.maximum(excess, 0)))


def fit_scaler(X: Any, sample: np.ndarray, *, cosine: bool, by_column: bool = False) -> Scaler:
    """Fit on some rows of X, by medians and quantiles that a few wild rows cannot move.

    ``by_column`` gives dense columns about equal spreads, instead of keeping their proportions.
    """
    exponents = np.zeros(1, np.int32)
    if sparse.issparse(X):
        center, columns = None, np.unique(X.indices).astype(np.int64) if X.nnz else np.arange(1)
        log_lengths = _polar_form(_canonical(X[sample]))[1]
    else:
        rows, columns = X[sample], None
        # This median is a value of the data, so it is exact in their dtype.
        center = np.sort(rows.T, axis=1)[:, len(rows) // 2].copy()
        center = np.zeros_like(center) if cosine else center
        halves = _half_difference(rows, center)
        if by_column:
            exponents = _column_exponents(halves)
        log_lengths = _polar_form(np.ldexp(halves, exponents, order="C"))[1] + 1
    log_lengths = log_lengths[np.isfinite(log_lengths)]  # Copies of the centre say nothing.
    log_radius = (
        np.quantile(log_lengths, RADIUS_QUANTILE, method="lower") if len(log_lengths) else 0
    )
    shift = round(log_radius)
    limit = OUTLIER_RADII * 2.0 ** float(log_radius - shift)
    return Scaler(center, columns, exponents - shift, float(np.float32(limit)), cosine)


def check_finite(values: np.ndarray) -> None:
    """Raise scikit-learn's usual error for NaN or infinity. Its own test can overflow."""
    if not (is_finite := np.isfinite(values)).all():
        assert_all_finite(values[~is_finite][:1], input_name="X")


def _column_exponents(deviations: np.ndarray) -> np.ndarray:
    """Powers of two that even out the columns. Constant columns get the least of them."""
    sizes = np.abs(deviations)
    spreads = np.quantile(sizes, 0.95, axis=0, method="lower")
    spreads = np.where(spreads > 0, spreads, sizes.max(axis=0))
    return -np.frexp(np.where(spreads > 0, spreads, spreads.max()))[1]


def _difference(X: np.ndarray, center: Any) -> np.ndarray:
    """``X - center`` in the narrowest float type that holds both."""
    if X.dtype.kind in "iu" and center.dtype.kind in "iu" and X.dtype.itemsize == 8:
        # float64 has 53 bits, so a large offset must go before the conversion.
        high, low = np.divmod(X, 2**32)
        center_high, center_low = np.divmod(center.astype(f"{center.dtype.kind}8"), 2**32)
        return np.subtract(high, center_high, dtype=float, order="C") * 2**32 + np.subtract(
            low, center_low, dtype=float
        )
    return np.subtract(X, center, dtype=np.result_type(X, center, np.float32), order="C")


def _half_difference(X: np.ndarray, center: Any) -> np.ndarray:
    """``(X - center) / 2`` in float64, which cannot overflow."""
    if X.dtype.kind in "iu" and center.dtype.kind in "iu":
        return _difference(X, center).astype(np.float64) / 2
    halves = np.multiply(X, 0.5, dtype=np.result_type(X, np.float64), order="C")
    halves -= np.multiply(center, 0.5, dtype=halves.dtype)
    return halves.astype(np.float64, copy=False)


def _polar_form(rows: Any) -> tuple[Any, np.ndarray]:
    """Scale float64 rows to unit length in place; also give the log2 of their old lengths."""
    if sparse.issparse(rows):
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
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


def _canonical(X: Any) -> sparse.csr_array:
    """A finite float64 copy with sorted columns, and without repeated entries or stored zeros."""
    rows = sparse.csr_array(X if sparse.issparse(X) else X.astype(float), dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    check_finite(rows.data)
    return rows


def _select_columns(rows: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """``rows[:, columns]`` for sorted columns, without scipy's table as long as a row."""
    places = np.minimum(columns.searchsorted(rows.indices), len(columns) - 1)
    data = rows.data * (columns[places] == rows.indices)
    selected = sparse.csr_array((data, places, rows.indptr), (rows.shape[0], len(columns)))
    selected.eliminate_zeros()
    return selected
