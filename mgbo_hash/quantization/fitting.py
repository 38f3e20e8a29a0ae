"""Fitting a decoder to rows and their codes."""

from typing import Any

import numpy as np
from scipy import linalg

from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash._support.containers import as_dense
from mgbo_hash.features.least_squares import LinearFit, ridge_regression
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.exact import on_exact_grid, row_lengths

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


def least_squares(
    rows: Any, codes: np.ndarray, sample_weight: np.ndarray, ridge: float = 0.0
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
    frame: Frame, fit: LinearFit, rows: Any, codes: np.ndarray, sample_weight: np.ndarray
) -> Decoder:
    """The decoder, from the `least_squares` of rows in the frame's units."""
    candidates = np.flatnonzero(sample_weight == 1)  # Rows that have no copies.
    if len(candidates) < 8:
        candidates = np.arange(len(codes))
    size = min(SPHERE_ROWS, SPHERE_VALUES // rows.shape[1] + 8)
    chosen = candidates[:: -(-len(candidates) // size)]
    sample = as_dense(rows[chosen]).astype(np.float64)
    decoded = codes[chosen] @ fit.weights + fit.intercept

    center, radius = _sphere(sample, decoded, frame.zero)
    if radius is not None:
        fit = tilted(fit, rows, sample_weight)
    error = np.square(sample - decoded).sum() / max(np.square(sample - center).sum(), 1e-30)
    weights = on_exact_grid(fit.weights)
    return Decoder(frame, weights, fit.intercept - center, center, radius, float(error))


def tilted(fit: LinearFit, rows: Any, sample_weight: np.ndarray) -> LinearFit:
    """Give back to the weak directions of (n, d) rows some of what least squares took from them."""
    # The principal directions of the decoded rows, and their sums of squares along those.
    values, vectors = linalg.eigh(fit.feature_scatter)
    scatter_root = vectors * np.sqrt(np.maximum(values, 0))
    _, singular_values, directions = linalg.svd(scatter_root.T @ fit.weights, full_matrices=False)
    explained = singular_values**2

    axes = directions.T.astype(np.float32)
    mean_along_axes = fit.target_mean @ directions.T

    def sums_of_squares(block: slice) -> tuple[np.ndarray]:
        return (sample_weight[block] @ np.square(rows[block] @ axes - mean_along_axes),)

    (totals,) = sum_blocks(sums_of_squares, row_blocks(len(sample_weight)))
    gains = np.clip(explained / np.maximum(totals, 1e-30), MIN_EXPLAINED, 1) ** -TILT
    weights = (fit.weights @ directions.T * gains) @ directions
    return fit._replace(weights=weights, intercept=fit.target_mean - fit.feature_mean @ weights)


def _sphere(
    rows: np.ndarray, decoded: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """The centre and radius of a sphere that (n, d) rows lie on; or else their mean, and None.

    Embeddings mostly have unit length. The lengths of their decoded rows are then pure noise, which
    would swamp a Euclidean ranking. A centre other than zero is sought too, so that an offset costs
    nothing; it is judged on rows that it was not fitted to.
    """
    n_rows, width = rows.shape
    is_held_out = np.arange(n_rows) % 4 == 0
    # From a very remote zero, all rows would seem to be at one distance.
    centers = [zero] if np.abs(zero).max() < 1e3 else []
    if n_rows > 1.5 * width + 16:
        centers.append(_circumcenter(rows[~is_held_out]))
    for center in centers:
        radii = row_lengths(rows[is_held_out] - center)
        decoded_radii = row_lengths(decoded[is_held_out] - center)
        if _spread(radii) < SPHERE_SPREAD * _spread(decoded_radii) and len(radii) > 4:
            radius = float(np.median(radii))
            if is_on_sphere(row_lengths(rows - center), radius):
                return center, radius
    return rows.mean(axis=0), None


def is_on_sphere(radii: np.ndarray, radius: float) -> bool:
    """Whether rows at these distances from a centre are all near the sphere, but for strays."""
    n_strays = np.count_nonzero(np.abs(radii - radius) > STRAY_DISTANCE * radius)
    n_tolerated = STRAY_FRACTION * len(radii) + min(len(radii) // 20, 2)
    return bool(n_strays <= n_tolerated)


def _circumcenter(rows: np.ndarray) -> np.ndarray:
    """The point whose squared distances to the rows vary least, the most unusual rows apart.

    On a sphere of centre c, ``|x|^2 / 2 = x . c + constant``. So c is a linear regression's slope.
    """
    radii = row_lengths(rows)
    low, high = np.quantile(radii, [0.02, 0.98])
    rows = rows[(radii >= low) & (radii <= high)]
    mean = rows.mean(axis=0)
    rows = rows - mean
    half_squares = row_lengths(rows)[:, None] ** 2 / 2
    fit = ridge_regression(
        features=lambda block: rows[block],
        targets=lambda block: half_squares[block],
        n_rows=len(rows),
        ridge=2e-6 * half_squares.sum() / rows.shape[1],
    )
    return mean + fit.weights[:, 0]


def _spread(values: np.ndarray) -> float:
    """The range of the middle four fifths."""
    return float(np.ptp(np.quantile(values, [0.1, 0.9])))
