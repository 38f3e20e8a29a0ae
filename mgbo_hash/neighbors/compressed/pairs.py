"""True distances between pairs of rows, whatever their dtype, unit or offset.

Sums run in a fixed order, so that the compiled re-ranking can round exactly as numpy does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.features.rows import as_canonical_csr, half_difference

METRICS = ("euclidean", "cosine", "inner_product")
# A kernel takes the metric as a number.
EUCLIDEAN = METRICS.index("euclidean")
COSINE = METRICS.index("cosine")
# Values of rows that are compared at a time, so that they stay in cache.
BLOCK_VALUES = 2**16
# Each sum is split into this many lanes, which a kernel can hold in vector registers.
LANES = 16
# Between these squared lengths, no product of two rows overflows or loses digits.
MIN_SAFE_SQUARE = 1e-100
MAX_SAFE_SQUARE = 1e100


def paired_distances(first: Matrix, second: Matrix, metric: str) -> np.ndarray:
    """The distance from each of m dense or sparse rows to its partner."""
    first, second = dense_pairs(first, second)
    with np.errstate(over="ignore", under="ignore"):
        if metric == "euclidean":
            halves = SafeRows.of(half_difference(second, first))
            return np.ldexp(np.sqrt(halves.squares), halves.exponents + 1)
        first, second = SafeRows.of(first), SafeRows.of(second)
        products = paired_products(first.rows, second.rows)
        if metric == "cosine":
            cosines = products / np.sqrt(first.squares * second.squares).clip(1e-300)
            return (1 - cosines).clip(0, 2)
        # Unlike a minus sign, this leaves no negative zero.
        return 0.0 - np.ldexp(products, first.exponents + second.exponents)


def distances_to_listed(
    queries: Matrix, rows: np.ndarray, read: Callable[[np.ndarray], Any], metric: str, width: int
) -> np.ndarray:
    """The distances from n queries to the (n, m) rows that ``read`` gives for their numbers."""
    numbers = rows.ravel()
    distances = np.empty(len(numbers))
    for block in row_blocks(len(numbers), BLOCK_VALUES // width):
        owners = np.arange(block.start, block.stop) // rows.shape[1]
        distances[block] = paired_distances(widen(queries[owners]), read(numbers[block]), metric)
    return distances.reshape(rows.shape)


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


def dense_pairs(first: Matrix, second: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of m rows as dense arrays. Of a sparse pair, only the columns in use are kept."""
    if not sparse.issparse(first) and not sparse.issparse(second):
        return first, second
    # As the two parts of one complex matrix, the partners get their entries in the same places.
    pairs = as_canonical_csr(first) + 1j * as_canonical_csr(second)
    n_entries = np.diff(pairs.indptr)
    dense = np.zeros((len(n_entries), max(n_entries.max(), 1)), complex)
    dense[np.arange(dense.shape[1]) < n_entries[:, None]] = pairs.data
    return dense.real, dense.imag


def stored_width(X: Any) -> int:
    """The columns of dense rows, or the mean number of entries of sparse ones."""
    return X.nnz // X.shape[0] + 1 if sparse.issparse(X) else X.shape[1]
