"""Fitting a decoder to rows and their codes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import gram, row_blocks, sum_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.exact import on_exact_grid, row_lengths

# The ridge, in rows. It only has to settle constant and repeated bits.
RIDGE = 1e-3
# Least squares shrinks a direction by the fraction of it that the codes explain. For ranking it is
# best to undo this power of that, and to take no share as lower than the floor.
TILT, MIN_FRACTION = 0.4, 0.05
# Rows count as lying on a sphere if their radii vary by less than this fraction of the decoded
# rows'.
SPHERE_SPREAD = 0.2
# And if at most this fraction of them are further from it than this fraction of its radius.
STRAY_FRACTION, STRAY_DISTANCE = 0.01, 0.1
# The sphere is judged on at most this many rows, holding at most this many values.
SPHERE_ROWS, SPHERE_VALUES = 8192, 2**23


@dataclass(frozen=True)
class Fit:
    """``codes @ weights + intercept``, nearest to some rows; and the codes' mean and scatter."""

    weights: np.ndarray
    intercept: np.ndarray
    mean_code: np.ndarray
    scatter: np.ndarray


def least_squares(
    rows: Any, codes: np.ndarray, sample_weight: np.ndarray, ridge: float = 0.0
) -> Fit:
    """Regress (n, d) dense or sparse rows on their (n, n_bits) codes of -1 and +1."""
    check_memory(
        32 * codes.shape[1] * rows.shape[1],
        f"A decoder for {rows.shape[1]:,} columns",
        "Lower n_bits, or use fewer features.",
    )

    def moments(part: slice) -> tuple[np.ndarray, np.ndarray]:
        bits = np.column_stack([codes[part], np.ones(len(sample_weight[part]), np.float32)])
        weighted = bits * sample_weight[part, None]
        # Rounding in this product would pass for a difference between repeated bits.
        return weighted.T.astype(np.float64) @ bits, (rows[part].T @ weighted).T

    inner, cross = sum_blocks(moments, row_blocks(len(codes)))
    mean_code = inner[-1, :-1] / inner[-1, -1]
    mean_row = cross[-1] / inner[-1, -1]
    scatter = inner[:-1, :-1] - np.outer(inner[-1, :-1], mean_code)
    damped = linalg.cho_factor(scatter + (RIDGE + ridge) * np.eye(len(scatter)))
    weights = linalg.cho_solve(damped, cross[:-1] - np.outer(mean_code, cross[-1]))
    return Fit(weights, mean_row - mean_code @ weights, mean_code, scatter)


def tilted(fit: Fit, rows: Any, sample_weight: np.ndarray) -> Fit:
    """Give back to the weak directions some of what least squares took from them.

    At 128 bits this adds 0.009 to recall@10 on WordNet, and 0.008 on BANKING77.
    """
    values, vectors = linalg.eigh(fit.scatter)
    root = vectors * np.sqrt(np.maximum(values, 0))
    _, singular, directions = linalg.svd(root.T @ fit.weights, full_matrices=False)
    mean_row = fit.intercept + fit.mean_code @ fit.weights
    axes = directions.T.astype(np.float32)
    middle = mean_row @ directions.T
    (totals,) = sum_blocks(
        lambda part: (sample_weight[part] @ np.square(rows[part] @ axes - middle),),
        row_blocks(len(sample_weight)),
    )
    gains = np.clip(singular**2 / np.maximum(totals, 1e-30), MIN_FRACTION, 1) ** -TILT
    weights = (fit.weights @ directions.T * gains) @ directions
    return replace(fit, weights=weights, intercept=mean_row - fit.mean_code @ weights)


def fit_decoder(
    frame: Frame, fit: Fit, rows: Any, codes: np.ndarray, sample_weight: np.ndarray
) -> Decoder:
    """The decoder from a fit of rows in the frame's units to their codes."""
    size = min(SPHERE_ROWS, SPHERE_VALUES // rows.shape[1] + 8)
    distinct = (
        np.flatnonzero(sample_weight == 1)
        if (sample_weight == 1).sum() >= 8
        else np.arange(len(sample_weight))
    )
    chosen = distinct[:: -(-len(distinct) // size)]
    sample = (rows[chosen].toarray() if sparse.issparse(rows) else rows[chosen]).astype(np.float64)
    decoded = codes[chosen] @ fit.weights + fit.intercept

    center, radius = _sphere(sample, decoded, frame.zero)
    if radius is not None:
        fit = tilted(fit, rows, sample_weight)
    error = np.square(sample - decoded).sum() / max(np.square(sample - center).sum(), 1e-30)
    return Decoder(
        frame, on_exact_grid(fit.weights), fit.intercept - center, center, radius, float(error)
    )


def _sphere(
    rows: np.ndarray, decoded: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, float | None]:
    """The centre and radius of a sphere that the rows lie on; or else their mean, and None.

    Embeddings mostly have unit length. The lengths of their decoded rows are then pure noise, which
    would swamp a Euclidean ranking. A centre other than zero is sought too, so that an offset costs
    nothing; it is judged on rows that it was not fitted to.
    """
    n, width = rows.shape
    is_held_out = np.arange(n) % 4 == 0
    # From a very remote zero, all rows would seem to be at one distance.
    centers = [zero] if np.abs(zero).max() < 1e3 else []
    if n > 1.5 * width + 16:
        centers.append(_circumcenter(rows[~is_held_out]))
    for center in centers:
        radii = row_lengths(rows[is_held_out] - center)
        noise = _spread(row_lengths(decoded[is_held_out] - center))
        if _spread(radii) < SPHERE_SPREAD * noise and len(radii) > 4:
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

    On WordNet's embeddings plus an offset, it raises recall@10 at 128 bits from 0.566 to 0.612.
    """
    radii = row_lengths(rows)
    low, high = np.quantile(radii, [0.02, 0.98])
    rows = rows[(radii >= low) & (radii <= high)]
    mean = rows.mean(axis=0)
    rows = rows - mean
    inner = gram(rows)
    inner[np.diag_indices_from(inner)] += 1e-6 * np.trace(inner) / len(inner) + 1e-30
    return mean + linalg.cho_solve(linalg.cho_factor(inner), row_lengths(rows) ** 2 @ rows / 2)


def _spread(values: np.ndarray) -> float:
    """The range of the middle four fifths."""
    return float(np.ptp(np.quantile(values, [0.1, 0.9])))
