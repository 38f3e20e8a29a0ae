"""From codes back to rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.rows import as_canonical_csr, half_difference, select_columns
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.features.scaling import Scaler
from mgbo_hash.quantization.basis import Basis
from mgbo_hash.quantization.exact import row_lengths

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

    def select(self, X: Any) -> np.ndarray:
        """The frame's columns of some rows, dense."""
        if self.columns is not None:
            return select_columns(as_canonical_csr(X), self.columns).toarray()
        return as_dense(X)

    def enter(self, X: Any) -> np.ndarray:
        """Rows of X in these units, as float64. Unlike a scaler, it clips no row."""
        with np.errstate(over="ignore"):
            rows = np.ldexp(half_difference(self.select(X), self.origin), self.exponent + 1)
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

    def distances(self, X: Any, point: np.ndarray) -> np.ndarray:
        """In these units, the distances from some rows of X to a point."""
        if not sparse.issparse(X):
            return row_lengths(self.enter(X) - point)
        rows = self.enter_sparse(X)
        squares = rows.power(2).sum(axis=1) - 2 * (rows @ point) + point @ point
        return np.sqrt(np.maximum(squares, 0))

    def leave(self, rows: np.ndarray) -> Any:
        """Overwrite float64 rows with those of X's units; sparse if columns were left out."""
        with np.errstate(over="ignore"):
            rows *= 2.0 ** (-self.exponent // 2)  # In two halves, since one may be out of range.
            rows *= 2.0 ** -(self.exponent // 2)
            rows += self.origin
        if self.columns is None:
            return rows
        return csr_from_rows(rows, np.tile(self.columns, (len(rows), 1)), self.n_features)


@dataclass(frozen=True, eq=False)
class Decoder:
    """A code b stands for ``center + offset``, where the offset is ``b @ weights + intercept``.

    If the training rows lay on a sphere, every offset is brought to its ``radius``. The weights are
    `on_exact_grid`, so equal codes give equal rows. ``error`` is the training rows' mean squared
    error, as a fraction of their mean squared distance from the centre.
    """

    frame: Frame
    weights: np.ndarray
    intercept: np.ndarray
    center: np.ndarray
    radius: float | None
    error: float

    def __call__(self, packed: np.ndarray) -> Any:
        """The float64 rows of a block of packed codes, in X's units."""
        rows = self.offsets(packed)
        if self.radius is not None:
            rows *= self.scales(row_lengths(rows))[:, None]
        rows += self.center
        return self.frame.leave(rows)

    @property
    def origin_intercept(self) -> np.ndarray:
        """The intercept of the rows themselves, as seen from X's own zero."""
        return self.intercept + self.center - self.frame.zero

    @property
    def basis(self) -> Basis:
        """The vectors that span the decoded rows."""
        return Basis(self.weights, self.intercept, anchor=self.center)

    @cached_property
    def narrow_basis(self) -> Basis:
        """The same in few columns, for lengths."""
        return self.basis.narrowed()

    def offsets(self, packed: np.ndarray) -> np.ndarray:
        """The float64 offsets, at their own lengths."""
        return self.basis.offsets(packed)

    def offset_lengths(self, packed: np.ndarray) -> np.ndarray:
        """The lengths of the offsets of any number of codes."""
        basis = self.narrow_basis
        blocks = row_blocks(len(packed), block_rows(basis.weights))
        lengths = map_blocks(lambda block: row_lengths(basis.offsets(packed[block])), blocks)
        return np.concatenate(lengths)

    def scales(self, lengths: np.ndarray) -> np.ndarray:
        """What offsets of these lengths are multiplied by."""
        if self.radius is None:
            return np.ones(len(lengths))
        return self.radius / np.maximum(lengths, 1e-30)

    def blocks(self, n_codes: int) -> list[slice]:
        """Blocks of codes that are small enough to decode at once."""
        return row_blocks(n_codes, block_rows(self.weights))
