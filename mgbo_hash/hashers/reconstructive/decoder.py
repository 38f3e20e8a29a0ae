"""From codes back to rows: the decoder, and its fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash._support.containers import as_dense
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.exact import on_exact_grid, row_lengths
from mgbo_hash.features.frame import Frame
from mgbo_hash.features.least_squares import LinearFit, ridge_regression

# Up to this many columns, decoding a row in full takes only some microseconds.
MAX_NARROW_COLUMNS = 4096

# The ridge, in rows. It only has to settle constant and repeated bits.
RIDGE = 1e-3
# Least squares shrinks a direction by the fraction of it that the codes explain. For ranking, it is
# best to undo this power of that shrinkage.
TILT = 0.4
# A direction of which the codes explain less than this is mostly noise, and is raised no further.
MIN_EXPLAINED = 0.05
# Enough rows to tell whether they lie on a sphere.
SPHERE_ROWS = 8192
# Those rows are made dense, so they hold at most this many values.
SPHERE_VALUES = 2**23
# Rows lie on a sphere if their radii vary by less than this fraction of the decoded rows' radii.
SPHERE_SPREAD = 0.2
# A row that is further from the sphere than this fraction of its radius is a stray.
STRAY_DISTANCE = 0.1
# Strays are decoded to the wrong length, so at most this fraction of the rows may be strays.
STRAY_FRACTION = 0.01


class Basis(NamedTuple):
    """A code b decodes to ``gain * center + scale * (b @ weights + intercept)``.

    Sparse rows may use a million columns, and a decoded row has a value in every one. These few
    vectors give the lengths and products of decoded rows without decoding them in full.
    """

    weights: np.ndarray  # float32 (n_bits, d), whose products with codes are exact
    intercept: np.ndarray  # (d,)
    center: np.ndarray  # (d,)

    @property
    def is_wide(self) -> bool:
        """Whether it has so many columns that rows are best not decoded in full."""
        return self.weights.shape[1] > max(MAX_NARROW_COLUMNS, len(self.weights) + 2)

    def offsets(self, codes: np.ndarray) -> np.ndarray:
        """The float64 (m, d) ``b @ weights + intercept`` of m packed codes."""
        return float_bits(codes, len(self.weights)) @ self.weights + self.intercept

    def moments(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) lengths of the offsets of m packed codes, and their products with the centre."""
        offsets = self.offsets(codes)
        return row_lengths(offsets), np.einsum("ij,j->i", offsets, self.center)

    def in_columns(self, columns: np.ndarray | slice) -> "Basis":
        """The basis of some columns of the decoded rows."""
        return Basis(self.weights[:, columns], self.intercept[columns], self.center[columns])

    @serial_blas
    def narrowed(self) -> "Basis":
        """A basis that is not wide, and whose rows have the same lengths and products.

        Those depend only on the Gram matrix G of the n_bits + 2 vectors. So the rows of any square
        matrix R with ``R @ R.T = G`` can stand in for the vectors.
        """
        if not self.is_wide:
            return self

        def gram_of(columns: slice) -> tuple[np.ndarray]:
            vectors = np.vstack(self.in_columns(columns), dtype=np.float64)
            return (vectors @ vectors.T,)

        (gram,) = sum_blocks(gram_of, row_blocks(self.weights.shape[1]))
        # The vectors' lengths may be far apart, so the factor is found for unit vectors.
        lengths = np.sqrt(gram.diagonal()).clip(1e-150)
        values, vectors = linalg.eigh(gram / np.outer(lengths, lengths))
        factor = lengths[:, None] * vectors * np.sqrt(values.clip(0))
        return Basis(on_exact_grid(factor[:-2]), intercept=factor[-2], center=factor[-1])


@dataclass(frozen=True, eq=False)
class Decoder:
    """A code b stands for ``center + offset``, where the offset is ``b @ weights + intercept``.

    If the training rows lay on a sphere, every offset is brought to its ``radius``. The weights are
    `on_exact_grid`, so equal codes give equal rows.
    """

    frame: Frame
    weights: np.ndarray
    intercept: np.ndarray
    center: np.ndarray
    radius: float | None

    def __call__(self, packed: np.ndarray) -> Matrix:
        """The float64 rows of a block of packed codes, in X's units."""
        rows = self.basis.offsets(packed)
        if self.radius is not None:
            rows *= self.scales(row_lengths(rows))[:, None]
        rows += self.center
        return self.frame.leave(rows)

    @property
    def mean(self) -> np.ndarray:
        """About that of the training rows. The centre of a sphere is not."""
        return self.center if self.radius is None else self.center + self.intercept

    @property
    def basis(self) -> Basis:
        """The vectors that span the decoded rows."""
        return Basis(self.weights, self.intercept, center=self.center)

    def scales(self, lengths: np.ndarray) -> np.ndarray:
        """What offsets of these lengths are multiplied by."""
        if self.radius is None:
            return np.ones(len(lengths))
        return self.radius / np.maximum(lengths, 1e-30)


def least_squares(
    rows: Matrix, codes: np.ndarray, sample_weight: np.ndarray, ridge: float = 0.0
) -> LinearFit:
    """Regress (n, d) dense or sparse rows on their (n, n_bits) codes of -1 and +1."""
    check_memory(
        32 * codes.shape[1] * rows.shape[1],
        f"A decoder for {rows.shape[1]:,} columns",
        "Lower n_bits, or use fewer features.",
    )
    return ridge_regression(
        # In float32, rounding would pass for a difference between repeated bits.
        features=lambda block: codes[block].astype(np.float64),
        targets=lambda block: rows[block],
        n_rows=len(codes),
        ridge=RIDGE + ridge,
        sample_weight=sample_weight,
    )


def fit_decoder(
    frame: Frame,
    fit: LinearFit,
    more_weights: np.ndarray,
    rows: Matrix,
    codes: np.ndarray,
    sample_weight: np.ndarray,
) -> Decoder:
    """The decoder, from the `least_squares` of rows in the frame's units.

    ``more_weights`` are those of any further bits, which are balanced and uncorrelated.
    """
    candidates = np.flatnonzero(sample_weight == 1)  # Rows that have no copies.
    if len(candidates) < 8:
        candidates = np.arange(len(codes))
    size = min(SPHERE_ROWS, SPHERE_VALUES // rows.shape[1] + 8)
    chosen = candidates[:: -(-len(candidates) // size)]
    sample = as_dense(rows[chosen]).astype(np.float64)
    decoded = codes[chosen] @ fit.weights + fit.intercept

    radius = _radius(sample, decoded, frame.zero)
    center = sample.mean(axis=0) if radius is None else frame.zero
    weights = np.vstack([fit.weights, more_weights])
    if radius is not None:
        weights = _tilted(weights, fit, rows, sample_weight)
    intercept = fit.target_mean - fit.feature_mean @ weights[: len(fit.weights)]
    return Decoder(frame, on_exact_grid(weights), intercept - center, center, radius)


def _tilted(
    weights: np.ndarray, fit: LinearFit, rows: Matrix, sample_weight: np.ndarray
) -> np.ndarray:
    """Give back to the weak directions of (n, d) rows some of what least squares took from them."""
    # The principal directions of the decoded rows, and their sums of squares along those.
    values, vectors = linalg.eigh(fit.feature_scatter)
    scatter_root = vectors * np.sqrt(np.maximum(values, 0))
    more_weights = weights[len(fit.weights) :]
    root = np.vstack([scatter_root.T @ fit.weights, np.sqrt(sample_weight.sum()) * more_weights])
    _, singular_values, directions = linalg.svd(root, full_matrices=False)
    explained = singular_values**2

    axes = directions.T.astype(np.float32)
    mean_along_axes = fit.target_mean @ directions.T

    def sums_of_squares(block: slice) -> tuple[np.ndarray]:
        return (sample_weight[block] @ np.square(rows[block] @ axes - mean_along_axes),)

    (totals,) = sum_blocks(sums_of_squares, row_blocks(len(sample_weight)))
    gains = np.clip(explained / np.maximum(totals, 1e-30), MIN_EXPLAINED, 1) ** -TILT
    return (weights @ directions.T * gains) @ directions


def _radius(rows: np.ndarray, decoded: np.ndarray, zero: np.ndarray) -> float | None:
    """The length of (n, d) rows that all have about one, or else None.

    Embeddings mostly have unit length. The lengths of their decoded rows are then pure noise, which
    would swamp a Euclidean ranking.
    """
    if len(rows) <= 16 or np.abs(zero).max() > 1e3:  # All rows are equally far from a remote zero.
        return None
    lengths = row_lengths(rows - zero)
    radius = float(np.median(lengths))
    n_strays = np.count_nonzero(np.abs(lengths - radius) > STRAY_DISTANCE * radius)
    n_tolerated = STRAY_FRACTION * len(rows) + min(len(rows) // 20, 2)
    is_even = _spread(lengths) < SPHERE_SPREAD * _spread(row_lengths(decoded - zero))
    return radius if is_even and n_strays <= n_tolerated else None


def _spread(values: np.ndarray) -> float:
    """The range of the middle four fifths."""
    return float(np.ptp(np.quantile(values, [0.1, 0.9])))
