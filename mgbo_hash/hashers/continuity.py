"""Checks that the rows and codes of a warm start mean what they meant to the previous model.

For the rows, each model keeps landmarks: a small summary of where its training rows lay.
"""

from typing import NamedTuple

import numpy as np

from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import kmeans, nearest_rows
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.encoding import HashFunction, encode
from mgbo_hash.hashers.records import Inputs
from mgbo_hash.optimize.result import signs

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

# Unrelated codes agree on half of their bits, and a sound warm start on 0.87 or more.
MIN_BIT_AGREEMENT = 0.75
# Enough rows to measure that agreement.
AGREEMENT_ROWS = 512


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


def _are_covered(landmarks: Landmarks, scaled: ScaledRows) -> bool:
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
    factors = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (width, 1))
    buckets = np.arange(width)[:, None] % MAX_COLUMNS
    hashing = csr_from_rows(factors, buckets, min(width, MAX_COLUMNS))
    return np.ascontiguousarray(as_dense(rows @ hashing))


def check_code_space(inputs: Inputs, hash_function: HashFunction, rng: np.random.Generator) -> None:
    """Refuse a hash function whose codes are unlike the previous model's."""
    rows = random_rows(len(inputs.scaled), AGREEMENT_ROWS, rng)
    old_codes = signs(inputs.old_values(rows))
    codes = encode(inputs.scaled.subset(rows), hash_function, old_codes.shape[1], as_codes=True)
    agreement = np.mean(codes == old_codes)
    if agreement < MIN_BIT_AGREEMENT:
        raise ValueError(
            "warm_start cannot keep the code space: under these settings only "
            f"{agreement:.0%} of the bits agree with the old model's. Keep its affinity, "
            "diffusion and hash_function, or set warm_start=False."
        )


def check_rows_are_covered(inputs: Inputs) -> None:
    """Refuse rows that cannot stand for the previous model's. The new model would forget those."""
    if not has_the_old_features(inputs):
        raise ValueError(
            "warm_start learns afresh, and these rows leave out many of the kinds of row that the "
            "model was fitted to, so queries would no longer find their stored codes. Include a "
            "sample of the old rows. If an earlier step of a Pipeline was fitted again, wrap that "
            "step in sklearn.frozen.FrozenEstimator. Or set warm_start=False, and encode afresh."
        )


def has_the_old_features(inputs: Inputs) -> bool:
    """Whether the rows lie where the previous model's did. With labels, they need not."""
    previous = inputs.previous
    if inputs.scaled.X.shape[1] != previous.n_features_in_:
        return False
    landmarks = previous.landmarks_
    return landmarks is None or _are_covered(landmarks, inputs.as_before())
