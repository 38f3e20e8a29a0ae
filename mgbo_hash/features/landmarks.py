"""A small summary of the training rows, which shows whether later rows are like them."""

import numpy as np

from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import kmeans, nearest_rows
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows

# The k-means centres that sum the rows up.
N_LANDMARKS = 64
# Enough rows to place them, and to measure a median.
SAMPLE_ROWS = 2048
# Wider rows are hashed to this many columns, which keeps the summary small.
MAX_COLUMNS = 128
# Rows are unlike if their median squared distance from the landmarks has changed by this factor.
UNLIKE_FACTOR = 1.15
# The change must also be this many standard errors, since a few rows vary by chance.
STANDARD_ERRORS = 4


def fit_landmarks(scaled: ScaledRows) -> dict[str, np.ndarray]:
    """Centres of half of a sample, and the other half's distances: plain arrays, to be stored."""
    points = _sketch(scaled)
    fitted = points[::2]
    held_out = points[1::2] if len(points) > 1 else points
    n_centers = min(N_LANDMARKS, len(fitted) // 8 + 1)
    centers, _ = kmeans(fitted, fitted[:n_centers], n_steps=4)
    return {
        "centers": centers,
        "quartiles": _quartiles(held_out, centers),
        "n": np.array(len(held_out)),
    }


def are_unlike(
    landmarks: dict[str, np.ndarray], scaled: ScaledRows, factor: float = UNLIKE_FACTOR
) -> bool:
    """Whether rows, under the scaler of the training rows, lie otherwise among the landmarks."""
    points = _sketch(scaled)
    low, usual_median, high = landmarks["quartiles"]
    _, median, _ = _quartiles(points, landmarks["centers"])
    standard_error = (high - low) * (1 / len(points) + 1 / landmarks["n"]) ** 0.5
    tolerance = max(np.log(factor), STANDARD_ERRORS * standard_error)
    return bool(abs(median - usual_median) > tolerance)


def _quartiles(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Those of the logs of the squared distances from the points to their nearest centres."""
    _, distances = nearest_rows(points, centers, 1)
    return np.quantile(np.log(np.maximum(distances, 1e-6)), [0.25, 0.5, 0.75])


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
