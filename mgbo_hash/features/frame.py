"""The units in which rows are decoded, whatever their own unit and offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.rows import as_canonical_csr, half_difference, select_columns
from mgbo_hash.features.scaling import Scaler

# Values are clipped to this, so that their products stay finite.
MAX_VALUE = 1e150


@dataclass(frozen=True, eq=False)
class Frame:
    """The units that a decoder works in: ``(x - origin) * 2**exponent``, in some of the columns."""

    origin: np.ndarray
    exponent: int
    columns: np.ndarray | None
    n_features: int

    @classmethod
    def of(cls, scaler: Scaler, n_features: int) -> "Frame":
        """The frame of a scaler's output. Under cosine, that has unit length already."""
        exponent = 0 if scaler.cosine else int(scaler.exponents[0])
        return cls(scaler.center, exponent, scaler.columns, n_features)

    @property
    def zero(self) -> np.ndarray:
        """Where X's own zero lies."""
        return -np.ldexp(self.origin.astype(np.float64), self.exponent)

    def select(self, X: Matrix) -> np.ndarray:
        """The frame's columns of some rows, dense."""
        if self.columns is not None:
            return select_columns(as_canonical_csr(X), self.columns).toarray()
        return as_dense(X)

    def enter(self, X: Matrix) -> np.ndarray:
        """Rows of X in these units, as float64. Unlike a scaler, it clips no row."""
        return self.enter_selected(self.select(X))

    def enter_selected(self, rows: np.ndarray) -> np.ndarray:
        """The same for rows that `select` gave."""
        with np.errstate(over="ignore"):
            rows = half_difference(rows, self.origin)
            rows *= 2.0 ** (self.exponent // 2 + 1)  # In two halves, since one may be out of range.
            rows *= 2.0 ** -(-self.exponent // 2)
        return rows.clip(-MAX_VALUE, MAX_VALUE, out=rows)

    def enter_sparse(self, X: Any) -> sparse.csr_array:
        """The same for sparse rows, which stay sparse."""
        rows = as_canonical_csr(X)
        if self.columns is not None:
            rows = select_columns(rows, self.columns)
        rows = half_difference(rows, self.origin)
        with np.errstate(over="ignore"):
            rows.data = np.ldexp(rows.data, self.exponent + 1).clip(-MAX_VALUE, MAX_VALUE)
        return rows

    def leave(self, rows: np.ndarray) -> Matrix:
        """Overwrite float64 rows with those of X's units; sparse if columns were left out."""
        with np.errstate(over="ignore"):
            rows *= 2.0 ** (-self.exponent // 2)  # In two halves, since one may be out of range.
            rows *= 2.0 ** -(self.exponent // 2)
            rows += self.origin
        if self.columns is None:
            return rows
        return csr_from_rows(rows, np.tile(self.columns, (len(rows), 1)), self.n_features)
