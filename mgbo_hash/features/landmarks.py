"""A small summary of the training rows, which shows whether later rows are like them."""

import numpy as np
from scipy import sparse

from mgbo_hash.features.nearest import kmeans, nearest_rows
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows

# The k-means centres, the rows that are looked at, and the columns that wider rows are hashed to.
LANDMARKS, SAMPLE_ROWS, MAX_COLUMNS = 64, 2048, 128
# Rows are unlike if their median squared distance from the landmarks has changed by this factor,
# and by more than this many standard errors.
UNLIKE_FACTOR, STANDARD_ERRORS = 1.15, 4


def fit_landmarks(scaled: ScaledRows) -> dict[str, np.ndarray]:
    """Centres of half of a sample, and the other half's distances: plain arrays, to be stored."""
    points = _sketch(scaled)
    fitted, held_out = points[::2], points[len(points) > 1 :: 2]
    centers = kmeans(fitted, fitted[: min(LANDMARKS, len(fitted) // 8 + 1)], 4)[0]
    return {
        "centers": centers,
        "quartiles": _quartiles(held_out, centers),
        "n": np.array(len(held_out)),
    }


def are_unlike(landmarks: dict[str, np.ndarray], scaled: ScaledRows) -> bool:
    """Whether rows, under the scaler of the training rows, lie otherwise among the landmarks."""
    points = _sketch(scaled)
    low, usual, high = landmarks["quartiles"]
    change = abs(_quartiles(points, landmarks["centers"])[1] - usual)
    error = (high - low) * (1 / len(points) + 1 / landmarks["n"]) ** 0.5
    return bool(change > max(np.log(UNLIKE_FACTOR), STANDARD_ERRORS * error))


def _quartiles(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    distances = nearest_rows(points, centers, 1)[1]
    return np.quantile(np.log(np.maximum(distances, 1e-6)), [0.25, 0.5, 0.75])


def _sketch(scaled: ScaledRows) -> np.ndarray:
    """Distinct, shuffled rows of a sample; by feature hashing, in few dense columns."""
    rng = np.random.default_rng(0)
    rows = scaled.take(
        random_rows(len(scaled), min(SAMPLE_ROWS, 2**22 // scaled.X.shape[1] + 256), rng)
    )
    rows, width = rows[rng.permutation(distinct_rows(rows, rng)[0])], rows.shape[1]
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), width)
    parts = signs, np.arange(width) % MAX_COLUMNS, np.arange(width + 1)
    sketch = rows @ sparse.csr_array(parts, (width, min(width, MAX_COLUMNS)))
    return sketch.toarray() if sparse.issparse(sketch) else np.ascontiguousarray(sketch)
