"""The few principal directions in which the encoders work."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import randomized_svd

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import gram, stack_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash.features.sampling import block_rows, distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows

# Enough rows to find a few hundred directions.
SAMPLE_ROWS = 16_384
# Dense rows are held in memory, so the sample has at most this many values.
SAMPLE_VALUES = 2**26
# Sparse rows say little each and are cheap, so many more are read.
SPARSE_SAMPLE_ROWS = 200_000
# Up to this width the covariance matrix is quicker than a randomized SVD.
MAX_COVARIANCE_WIDTH = 1500
# Directions with less than this fraction of the largest variance are rounding error.
RANK_TOLERANCE = 1e-7
# Damping adds the weight of this many mean columns to each, so that it does not blow up rare words.
COLUMN_PRIOR = 2.0


@dataclass(frozen=True)
class Dimensions:
    """Keep the directions that hold a ``fraction`` of the variance, within two bounds."""

    least: int
    most: int
    fraction: float = 1.0


# Text spreads its variance over far more directions than pixels or embeddings do.
DENSE_DIMENSIONS = Dimensions(least=32, most=128, fraction=0.85)
SPARSE_DIMENSIONS = Dimensions(least=32, most=256, fraction=0.85)


@dataclass(frozen=True, eq=False)
class Reduction:
    """Computes ``rows @ components - offset`` for scaled rows, at unit length if ``normalize``."""

    components: np.ndarray
    offset: np.ndarray
    normalize: bool

    def __call__(self, rows: Any) -> np.ndarray:
        reduced = np.subtract(rows @ self.components, self.offset, dtype=np.float64)
        if self.normalize:
            reduced /= np.maximum(np.linalg.norm(reduced, axis=1, keepdims=True), 1e-12)
        return reduced


class Reduced(NamedTuple):
    """A reduction, and the float32 (n, n_components) points that it makes of the training rows."""

    reduction: Reduction
    points: np.ndarray


def fit_reduction(
    scaled: ScaledRows, dimensions: Dimensions, rng: np.random.Generator, *, for_anchors: bool
) -> Reduction:
    """Principal components of the distinct rows of a sample, so that no duplicate dominates.

    ``for_anchors`` asks for a space in which rows of a kind are near. Without it, the reduction is
    a plain projection, which keeps the distances of the input.
    """
    n, width = scaled.X.shape
    size = SPARSE_SAMPLE_ROWS if scaled.is_sparse else min(SAMPLE_ROWS, SAMPLE_VALUES // width + 2)
    rows = scaled.take(random_rows(n, size, rng))
    rows = rows[distinct_rows(rows, rng)[0]]
    most = min(dimensions.most, *rows.shape)
    check_memory(
        16 * most * max(rows.shape),
        f"Finding {most:,} directions in {rows.shape[1]:,} columns",
        "Lower n_components, or use fewer features.",
    )
    normalize = for_anchors and scaled.scaler.cosine
    damping = np.ones(rows.shape[1], np.float32)
    if normalize and sparse.issparse(rows):
        # In short texts, chance counts of common words would take up every direction.
        squares = np.bincount(rows.indices, rows.data**2, rows.shape[1])
        damping /= np.sqrt(squares + COLUMN_PRIOR * squares.mean() + 1e-12)
        rows.data *= damping[rows.indices]
    mean = np.asarray(rows.mean(axis=0, dtype=np.float64), dtype=np.float32).ravel()
    variances, directions, total = _principal_directions(rows, mean, most, rng)
    wanted = np.searchsorted(variances.cumsum(), dimensions.fraction * total) + 1
    rank = np.count_nonzero(variances > RANK_TOLERANCE * variances[0])
    kept = max(min(max(wanted, dimensions.least), rank), 1)
    components = np.ascontiguousarray(directions[:, :kept], dtype=np.float32)
    offset = mean @ components
    components *= damping[:, None]
    return Reduction(components, offset, normalize)


def reduce_all(scaled: ScaledRows, reduction: Reduction) -> np.ndarray:
    """All rows, reduced block by block; in float64, so that equal rows stay equal."""

    def reduce(rows: slice) -> np.ndarray:
        return reduction(scaled.block(rows, np.float64))

    shape = (len(scaled), len(reduction.offset))
    return stack_blocks(reduce, shape, np.float32, block_rows(scaled.X))


def _principal_directions(
    rows: Matrix, mean: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sums of squares along the leading directions, those directions, and the sum along all."""
    n, width = rows.shape
    if sparse.issparse(rows):
        # Centring would fill the matrix, so the mean takes up about one direction instead.
        _, _, right = randomized_svd(rows, count, n_iter=4, random_state=rng.integers(2**31))
        projected = rows @ right.T - mean @ right.T
        variances, rotation = linalg.eigh(projected.T @ projected)
        total = float(np.square(rows.data, dtype=float).sum() - n * float(mean @ mean))
        return variances[::-1], right.T @ rotation[:, ::-1], total
    rows -= mean
    if width > MAX_COVARIANCE_WIDTH:
        _, singular, right = randomized_svd(rows, count, n_iter=4, random_state=rng.integers(2**31))
        return singular**2, right.T, float(linalg.norm(rows.ravel())) ** 2
    scatter = gram(rows)
    variances, directions = np.linalg.eigh(scatter)  # scipy 1.13's "evd" driver fails on 1 x 1.
    return variances[::-1][:count], directions[:, ::-1][:, :count], float(np.trace(scatter))
