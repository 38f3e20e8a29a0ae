"""A small summary of the training rows, which shows whether later rows cover the same ground."""

from typing import NamedTuple

import numpy as np

from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import kmeans, nearest_rows
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows

# The k-means centres that sum the rows up.
N_LANDMARKS = 64
# Enough rows to place them, and to measure a median for each.
SAMPLE_ROWS = 2048
# Wider rows are hashed to this many columns, which keeps the summary small.
MAX_COLUMNS = 128
# Rows like the old ones miss at most 0.03 of them more than chance does. Half of the classes, or a
# PCA that was fitted again, miss 0.19 or more.
MAX_MISSED = 0.12
# Rows that are so few that chance alone misses more than this cannot stand for the old ones.
MAX_MISSED_BY_CHANCE = 0.3
# Covers the rounding of a squared distance between scaled rows, so that a copy of a row is near.
ROUNDING = 1e-3


class Landmarks(NamedTuple):
    """m centres, each with the share of the rows that are nearest to it."""

    centers: np.ndarray  # (m, d)
    shares: np.ndarray  # (m,)
    radii: np.ndarray  # (m,), the median squared distance of those rows


def fit_landmarks(scaled: ScaledRows) -> Landmarks:
    """Half of a sample places the centres, and the other half measures them."""
    points = _sketch(scaled)
    fitted = points[::2]
    held_out = points[1::2] if len(points) > 1 else points
    n_centers = min(N_LANDMARKS, len(fitted) // 8 + 1)
    centers, _ = kmeans(fitted, fitted[:n_centers], n_steps=4)
    nearest, distances = nearest_rows(held_out, centers, 1)
    used, sizes = np.unique(nearest, return_counts=True)
    radii = np.array([np.median(distances[nearest == center]) for center in used])
    return Landmarks(centers[used], sizes / len(held_out), radii)


def are_covered(landmarks: Landmarks, scaled: ScaledRows) -> bool:
    """Whether rows, under the scaler of the training rows, lie wherever the training rows did.

    They may lie in other places too.
    """
    centers, shares, radii = landmarks
    points = _sketch(scaled)
    nearest, distances = nearest_rows(points, centers, 1)
    reached = nearest[distances <= radii[nearest] + ROUNDING]
    missed = np.delete(shares, reached).sum()
    # Among rows like the old ones, the number within a radius has a Poisson distribution.
    by_chance = shares @ np.exp(-len(points) * shares / 2)
    return bool(missed <= min(by_chance, MAX_MISSED_BY_CHANCE) + MAX_MISSED)


def _sketch(scaled: ScaledRows) -> np.ndarray:
    """Distinct, shuffled rows of a sample; by feature hashing, in few dense columns."""
    rng = np.random.default_rng(0)
    n_affordable = 2**22 // scaled.X.shape[1] + 256
    rows = scaled.take(random_rows(len(scaled), min(SAMPLE_ROWS, n_affordable), rng))
    distinct, _ = distinct_rows(rows, rng)
    rows = rows[rng.permutation(distinct)]

    width = rows.shape[1]
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (width, 1))
    buckets = np.arange(width)[:, None] % MAX_COLUMNS
    hashing = csr_from_rows(signs, buckets, min(width, MAX_COLUMNS))
    return np.ascontiguousarray(as_dense(rows @ hashing))
