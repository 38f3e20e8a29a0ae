"""Rows in any dtype, unit or offset, as float32 rows of about unit length.

A survey of a sample first says which geometries may suit them.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import row_blocks, stack_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash._support.labels import labels_per_row
from mgbo_hash.features.nearest import nearest_rows, other_rows
from mgbo_hash.features.rows import (
    as_canonical_csr,
    check_finite,
    difference,
    half_difference,
    polar_form,
    select_columns,
    times_powers,
)
from mgbo_hash.features.sampling import BLOCK_VALUES, block_rows, distinct_rows, random_rows

# Rows from which the centre, the scale and the kind of data are judged.
SURVEY_ROWS = 2048
# Wide dense data give only as many rows as hold this many values, to save memory.
SURVEY_VALUES = 2**21
# Fewer rows than this would give poor medians.
MIN_SURVEY_ROWS = 256
# Data count as sparse, however they are stored, if at most this fraction of them is not zero.
SPARSE_DENSITY = 0.05
# Narrower data than this are cheap to treat as dense.
SPARSE_WIDTH = 256
# Enough queries to tell which of two geometries suits the labels clearly better.
PURITY_QUERIES = 512

# "even" is Euclidean, after the columns have been given about equal spreads.
Geometry = Literal["euclidean", "cosine", "even"]

# The typical radius is the one that this fraction of the rows stay within.
RADIUS_QUANTILE = 0.9
# Rows beyond this many typical radii are clipped, to less than twice as many.
OUTLIER_RADII = 2.0
# The labels overrule the first geometry only if this many more neighbours are in the right class.
CLEAR_GAIN = 0.02
# Among n labelled rows, luck alone can bring a gain of up to about this over the root of n.
LUCKY_GAIN = 0.7


@dataclass(frozen=True)
class Survey:
    """X in the form that suits its values, the rows that were looked at, and the geometries.

    The first geometry is the choice without labels. Labels may prefer one of the others.
    """

    X: Any
    sample: np.ndarray
    geometries: list[Geometry]


def survey(X: Matrix, metric: str, rng: np.random.Generator) -> Survey:
    """Look at a random sample of the rows."""
    size = SURVEY_ROWS if sparse.issparse(X) else max(SURVEY_VALUES // X.shape[1], MIN_SURVEY_ROWS)
    sample = random_rows(X.shape[0], min(size, SURVEY_ROWS), rng)
    X = widen(X)
    is_sparse = bool(X.shape[1] >= SPARSE_WIDTH and _density(X[sample]) <= SPARSE_DENSITY)
    if is_sparse and not sparse.issparse(X):
        X = sparse.csr_array(X.astype(np.float32) if X.dtype == np.float16 else X)
    if metric != "auto":
        return Survey(X, sample, ["cosine" if metric == "cosine" else "euclidean"])
    # Pixels and embeddings share a unit; the columns of a table seldom do.
    if not is_sparse:
        return Survey(X, sample, ["euclidean", "even"])
    if _is_text(X[sample]):
        return Survey(X, sample, ["cosine", "even", "euclidean"])
    return Survey(X, sample, ["euclidean", "even", "cosine"])


def _density(rows: Any) -> float:
    """The fraction of the values that are not zero."""
    # Not by a sum, for which scipy 1.13 makes a dense vector as long as a row.
    n_nonzero = rows.count_nonzero() if sparse.issparse(rows) else np.count_nonzero(rows)
    return n_nonzero / (rows.shape[0] * rows.shape[1])


def _is_text(rows: Any) -> bool:
    """False for a table: a few numeric columns that no row leaves empty, and the rest one-hot."""
    _, columns, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
    is_in_full_column = counts[columns] > 0.9 * rows.shape[0]
    other_values = rows.data[~is_in_full_column]
    is_one_hot = np.count_nonzero(other_values != 1) < 0.1 * len(other_values)
    return not (is_in_full_column.any() and is_one_hot)


def purity(rows: Matrix, labels: sparse.csr_array, rng: np.random.Generator) -> float:
    """How often one of (n, d) rows shares a label with each of its three nearest rows."""
    distinct, _ = distinct_rows(rows, rng)
    if len(distinct) < rows.shape[0]:
        rows = rows[distinct]
        labels = labels[distinct]
    stride = len(distinct) // PURITY_QUERIES + 1
    queries = np.arange(0, len(distinct), stride)
    found, _ = nearest_rows(rows[::stride], rows, min(4, len(distinct)))
    neighbors = other_rows(found, queries)
    shared = labels[np.repeat(queries, neighbors.shape[1])] * labels[neighbors.ravel()]
    return np.count_nonzero(shared.sum(axis=1)) / max(neighbors.size, 1)


@dataclass(frozen=True, eq=False)
class Scaler:
    """Computes ``(x - center) * 2**exponents``, and clips the rows longer than ``limit``.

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

    def __call__(self, X: Any, dtype: Any = np.float32) -> Matrix:
        """Scale a block of rows to float32 values, held in ``dtype`` if they are dense."""
        if self.columns is not None:
            return self._scale_with_care(select_columns(as_canonical_csr(X), self.columns))
        X = X.toarray() if sparse.issparse(X) else widen(X)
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

    def _scale_with_care(self, X: Any) -> Matrix:
        """The slow way, which nothing finite can overflow."""
        check_finite(X.data if sparse.issparse(X) else X)
        top = self.exponents.max()
        shrunk = times_powers(half_difference(X, self.center), self.exponents - top)
        directions, log_lengths = polar_form(shrunk)
        lengths = self._lengths(log_lengths + top + 1)
        if sparse.issparse(X):
            directions.data *= np.repeat(lengths, np.diff(directions.indptr))
        else:
            directions *= lengths[:, None]
        return directions.astype(np.float32)

    def _lengths(self, log_lengths: np.ndarray) -> np.ndarray:
        """New lengths from the log2 of the scaled ones. Clipping keeps their order."""
        if self.cosine:
            return np.ones(len(log_lengths))
        excess = (log_lengths - np.log2(self.limit)) * np.log(2)
        # Up to the limit, only the first term is left. Past it, the sum rises from 1 toward 2.
        return self.limit * (np.exp(np.minimum(excess, 0)) + 1 - 1 / (1 + np.maximum(excess, 0)))


@dataclass(frozen=True)
class ScaledRows:
    """X as its scaler sees it. Rows are scaled when they are asked for, so no copy is kept."""

    X: Any
    scaler: Scaler

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def is_sparse(self) -> bool:
        """Whether X is."""
        return sparse.issparse(self.X)

    def block(self, rows: slice, dtype: DTypeLike = np.float32) -> Matrix:
        """Consecutive rows, scaled in one piece."""
        return self.scaler(self.X[rows], dtype)

    def take(self, rows: np.ndarray) -> Matrix:
        """Any rows, scaled a block at a time."""
        if self.is_sparse:
            return self.scaler(self.X[rows])
        shape = (len(rows), self.X.shape[1])
        size = block_rows(self.X)
        return stack_blocks(lambda part: self.scaler(self.X[rows[part]]), shape, np.float32, size)

    def subset(self, rows: np.ndarray | slice) -> "ScaledRows":
        """Some of the rows, under the same scaler."""
        return ScaledRows(self.X[rows], self.scaler)


def scale(found: Survey, labels: sparse.csr_array | None, rng: np.random.Generator) -> ScaledRows:
    """The surveyed rows in their first geometry, or in one that clearly suits the labels better."""
    X = found.X
    sample = found.sample
    if labels is None or len(found.geometries) == 1:
        return ScaledRows(X, fit_scaler(X, sample, found.geometries[0]))
    scalers = [fit_scaler(X, sample, geometry) for geometry in found.geometries]
    labelled = np.flatnonzero(labels_per_row(labels))
    if len(labelled) < X.shape[0]:
        sample = labelled[random_rows(len(labelled), len(sample), rng)]
    purities = [
        purity(ScaledRows(X, scaler).take(sample), labels[sample], rng) for scaler in scalers
    ]
    purities[0] += max(CLEAR_GAIN, LUCKY_GAIN / len(sample) ** 0.5)
    return ScaledRows(X, scalers[int(np.argmax(purities))])


def fit_scaler(X: Any, sample: np.ndarray, geometry: Geometry) -> Scaler:
    """Fit on some rows of X, by medians and quantiles that a few wild rows cannot move."""
    cosine = geometry == "cosine"
    rows = X[sample]
    columns = None
    if sparse.issparse(X):
        columns = np.unique(X.indices).astype(np.int64) if X.nnz else np.arange(1)
        rows = select_columns(as_canonical_csr(rows), columns)
    center = np.zeros(rows.shape[1], rows.dtype) if cosine else _column_medians(rows)
    exponents = _column_exponents(rows, center) if geometry == "even" else np.zeros(1, np.int32)
    log_radius = _log_radius(rows, center, exponents)
    shift = round(log_radius)
    limit = OUTLIER_RADII * 2.0 ** (log_radius - shift)
    return Scaler(center, columns, exponents - shift, float(np.float32(limit)), cosine)


def _log_radius(rows: Matrix, center: np.ndarray, exponents: np.ndarray) -> float:
    """The log2 of the typical length of ``(row - center) * 2**exponents``."""
    parts = []
    for block in row_blocks(rows.shape[0], block_rows(rows)):
        _, of_halves = polar_form(times_powers(half_difference(rows[block], center), exponents))
        parts.append(of_halves + 1)
    log_lengths = np.concatenate(parts)
    log_lengths = log_lengths[np.isfinite(log_lengths)]  # Copies of the centre say nothing.
    if not len(log_lengths):
        return 0.0
    return float(np.quantile(log_lengths, RADIUS_QUANTILE, method="lower"))


def _column_medians(rows: Any) -> np.ndarray:
    """Medians that are values of the data, and so are exact in their dtype."""
    n = rows.shape[0]
    if not sparse.issparse(rows):
        return np.sort(rows.T, axis=1)[:, n // 2].copy()
    medians = np.zeros(rows.shape[1])
    by_column = rows.tocsc()
    for column in np.flatnonzero(2 * np.diff(by_column.indptr) > n):
        values = by_column.data[by_column.indptr[column] : by_column.indptr[column + 1]]
        medians[column] = np.sort(np.pad(values, (0, n - len(values))))[n // 2]
    return medians


def _column_exponents(rows: Any, center: np.ndarray) -> np.ndarray:
    """Powers of two that even out the columns. Constant columns get the least of them."""
    spreads = np.zeros(rows.shape[1])
    if sparse.issparse(rows):
        deviations = half_difference(rows, center)
        np.maximum.at(spreads, deviations.indices, np.abs(deviations.data))
    else:
        for part in row_blocks(len(spreads), BLOCK_VALUES // len(rows)):
            sizes = np.abs(half_difference(rows[:, part], center[part]))
            usual = np.quantile(sizes, 0.95, axis=0, method="lower")
            spreads[part] = np.where(usual > 0, usual, sizes.max(axis=0))
    return -np.frexp(np.where(spreads > 0, spreads, spreads.max()))[1]
