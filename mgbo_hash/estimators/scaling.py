"""Rows in any dtype, unit or offset, as float32 rows of about unit length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash.estimators.rows import (
    as_canonical_csr,
    check_finite,
    difference,
    half_difference,
    polar_form,
    select_columns,
    times_powers,
)

# The typical radius is the one that this share of the rows stay within.
RADIUS_QUANTILE = 0.9
# Rows beyond this many typical radii are drawn in, to less than twice as many.
OUTLIER_RADII = 2.0


@dataclass(frozen=True, eq=False)
class Scaler:
    """Computes ``(x - center) * 2**exponents``, and draws in the rows longer than ``limit``.

    A power of two scales without rounding, so the same numbers give the same rows in any dtype.
    With ``cosine`` every row gets unit length instead. A scaler fitted on sparse data gives sparse
    rows, and keeps only ``columns``: those that held any value. Its centre is a median like any
    other, and so is zero in the columns that are mostly empty.
    """

    center: np.ndarray
    columns: np.ndarray | None
    exponents: np.ndarray
    limit: float
    cosine: bool

    def __call__(self, X: Any, dtype: Any = np.float32) -> Any:
        """Scale a block of rows to float32 values, held in ``dtype`` if they are dense."""
        if self.columns is not None:
            return self._scale_with_care(select_columns(as_canonical_csr(X), self.columns))
        X = X.toarray() if sparse.issparse(X) else X
        rows = self._scale_with_care(X) if self.cosine else self._scale_quickly(X)
        return rows.astype(dtype, copy=False)

    def _scale_quickly(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            rows = difference(X, self.center)
            rows *= np.ldexp(rows.dtype.type(1), self.exponents)
            rows = rows.astype(np.float32, copy=False)
            is_unusual = ~(np.einsum("ij,ij->i", rows, rows) <= self.limit**2)
        if is_unusual.any():
            rows[is_unusual] = self._scale_with_care(X[is_unusual])
        return rows

    def _scale_with_care(self, X: Any) -> Any:
        """The slow way, which nothing finite can overflow."""
        check_finite(X.data if sparse.issparse(X) else X)
        top = self.exponents.max()
        directions, log_lengths = polar_form(
            times_powers(half_difference(X, self.center), self.exponents - top)
        )
        lengths = self._lengths(log_lengths + top + 1)
        if sparse.issparse(X):
            directions.data *= np.repeat(lengths, np.diff(directions.indptr))
        else:
            directions *= lengths[:, None]
        return directions.astype(np.float32)

    def _lengths(self, log_lengths: np.ndarray) -> np.ndarray:
        """New lengths from the log2 of the scaled ones. Drawing in keeps their order."""
        if self.cosine:
            return np.ones(len(log_lengths))
        excess = (log_lengths - np.log2(self.limit)) * np.log(2)
        return self.limit * (np.exp(np.minimum(excess, 0)) + 1 - 1 / (1 + np.maximum(excess, 0)))


def fit_scaler(X: Any, sample: np.ndarray, *, cosine: bool, by_column: bool = False) -> Scaler:
    """Fit on some rows of X, by medians and quantiles that a few wild rows cannot move.

    ``by_column`` gives the columns about equal spreads, instead of keeping their proportions.
    """
    rows, columns = X[sample], None
    if sparse.issparse(X):
        columns = np.unique(X.indices).astype(np.int64) if X.nnz else np.arange(1)
        rows = select_columns(as_canonical_csr(rows), columns)
    center = np.zeros(rows.shape[1], rows.dtype) if cosine else _column_medians(rows)
    halves = half_difference(rows, center)
    exponents = _column_exponents(halves) if by_column else np.zeros(1, np.int32)
    log_lengths = polar_form(times_powers(halves, exponents))[1] + 1
    log_lengths = log_lengths[np.isfinite(log_lengths)]  # Copies of the centre say nothing.
    log_radius = (
        np.quantile(log_lengths, RADIUS_QUANTILE, method="lower") if len(log_lengths) else 0
    )
    shift = round(log_radius)
    limit = OUTLIER_RADII * 2.0 ** float(log_radius - shift)
    return Scaler(center, columns, exponents - shift, float(np.float32(limit)), cosine)


def _column_medians(rows: Any) -> np.ndarray:
    """Medians that are values of the data, and so are exact in their dtype."""
    n = rows.shape[0]
    if not sparse.issparse(rows):
        return np.sort(rows.T, axis=1)[:, n // 2].copy()
    medians, by_column = np.zeros(rows.shape[1]), rows.tocsc()
    for column in np.flatnonzero(2 * np.diff(by_column.indptr) > n):
        values = by_column.data[by_column.indptr[column] : by_column.indptr[column + 1]]
        medians[column] = np.sort(np.pad(values, (0, n - len(values))))[n // 2]
    return medians


def _column_exponents(deviations: Any) -> np.ndarray:
    """Powers of two that even out the columns. Constant columns get the least of them."""
    if sparse.issparse(deviations):
        spreads = np.zeros(deviations.shape[1])
        np.maximum.at(spreads, deviations.indices, np.abs(deviations.data))
    else:
        sizes = np.abs(deviations)
        spreads = np.quantile(sizes, 0.95, axis=0, method="lower")
        spreads = np.where(spreads > 0, spreads, sizes.max(axis=0))
    return -np.frexp(np.where(spreads > 0, spreads, spreads.max()))[1]
