"""Lengths and products of pairs of rows, whatever their dtype, unit or offset.

Sums run in a fixed order, so that the compiled re-ranking can round exactly as numpy does.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgbo_hash.features.rows import as_canonical_csr

# Each sum is split into this many lanes, which a kernel can hold in vector registers.
LANES = 16
# Between these squared lengths, no product of two rows overflows or loses digits.
MIN_SAFE_SQUARE = 1e-100
MAX_SAFE_SQUARE = 1e100


class SafeRows(NamedTuple):
    """m rows, each divided by a power of two that keeps its products within float64's range."""

    rows: np.ndarray  # float64 (m, d)
    squares: np.ndarray  # (m,), their squared lengths
    exponents: np.ndarray  # (m,), the powers that they were divided by

    @classmethod
    def of(cls, rows: np.ndarray) -> "SafeRows":
        """From (m, d) finite rows. Ordinary rows stay as they are."""
        with np.errstate(over="ignore", under="ignore"):
            rows = rows.astype(np.float64, order="C", copy=False)
            squares = paired_products(rows, rows)
            if ((squares > MIN_SAFE_SQUARE) & (squares < MAX_SAFE_SQUARE)).all():
                return cls(rows, squares, np.zeros(len(rows), np.int32))
            exponents = np.frexp(np.abs(rows).max(axis=1))[1]
            rows = np.ldexp(rows, -exponents[:, None])
            return cls(rows, paired_products(rows, rows), exponents)


def paired_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The inner product of each of (m, d) rows with its partner."""
    n_rows, width = first.shape
    n_steps = -(-width // LANES)
    terms = np.zeros((n_rows, n_steps * LANES))
    np.multiply(first, second, out=terms[:, :width])
    lanes = terms.reshape(n_rows, n_steps, LANES).sum(axis=1)
    # Unlike sum, cumsum adds from left to right.
    return lanes.cumsum(axis=1)[:, -1]


def dense_pairs(first: Any, second: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of m rows as dense arrays. Of a sparse pair, only the columns in use are kept."""
    if not sparse.issparse(first) and not sparse.issparse(second):
        return first, second
    # As the two parts of one complex matrix, the partners get their entries in the same places.
    pairs = as_canonical_csr(first) + 1j * as_canonical_csr(second)
    n_entries = np.diff(pairs.indptr)
    dense = np.zeros((len(n_entries), max(n_entries.max(), 1)), complex)
    dense[np.arange(dense.shape[1]) < n_entries[:, None]] = pairs.data
    return dense.real, dense.imag
