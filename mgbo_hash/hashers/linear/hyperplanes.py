"""The linear affinity: solve on the rows' inner products, fit a plane to each bit, and tune it."""

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from mgbo_hash._support.blocks import gram
from mgbo_hash._support.progress import stage
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.reduction import DENSE_DIMENSIONS, SPARSE_DIMENSIONS, Dimensions
from mgbo_hash.features.sampling import distinct_rows
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.linear.contrastive import tune_on_hard_negatives, tune_on_pairs
from mgbo_hash.hashers.linear.ridge import LinearHash, plain_ridge
from mgbo_hash.hashers.records import Inputs, Solution
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs
from mgbo_hash.optimize.start import itq_rotation, rotated_onto

# The linear affinity keeps two directions for each bit, up to this many.
MAX_LINEAR_DIMENSIONS = 512
# Of those, the solver is given this many beyond one for each bit.
SPARE_DIMENSIONS = 32

# Hard negatives are sought among this many rows, so that neighbours are about as near as in use.
SAMPLE_ROWS = 65_536
# For all other steps, this many of those rows are enough.
PART_ROWS = 16_384
# Enough steps of ITQ to settle.
PROCRUSTES_STEPS = 80
# A warm start moves the old planes this fraction of the way to freshly tuned ones.
WARM_STEP = 0.4
# Tuning would learn fewer rows than this by heart.
MIN_ROWS = 100
# Hard negatives need more rows, since each step looks at a neighbourhood alone.
MIN_HARD_NEGATIVE_ROWS = 2000
# Enough held-out queries to tell a gain of 0.01 in recall.
VALIDATION_ROWS = 1000
# No more than this fraction of the rows is held out, so that the others are enough to learn from.
VALIDATION_FRACTION = 0.1
# Random negatives that raise the validation score by less than this factor were too easy.
CLEAR_GAIN = 1.03


def learn_hyperplanes(inputs: Inputs, steps: Steps) -> tuple[Solution, HashFunction]:
    """The solver's run on the training rows, and their hash function."""
    rng = steps.rng
    usual_width = (SPARSE_DIMENSIONS if inputs.scaled.is_sparse else DENSE_DIMENSIONS).most
    width = min(max(2 * steps.n_bits, usual_width), MAX_LINEAR_DIMENSIONS)
    reduction, points = steps.reduce(inputs.scaled, Dimensions(width, width), for_anchors=False)
    distinct, copies = distinct_rows(points, rng)
    rows = rng.permutation(distinct)[:SAMPLE_ROWS]
    sample = points[rows]

    planes = None
    start = None
    if inputs.previous is not None:
        planes = warm_hyperplanes(sample[:PART_ROWS], inputs.old_values(rows[:PART_ROWS]), rng)
        start = signs(planes(points))
    leading = np.ascontiguousarray(points[:, : steps.n_bits + SPARE_DIMENSIONS])
    solution = steps.solve(LowRank(linear_factor(leading, copies)), len(points), start=start)

    if planes is None:
        with stage("hash function", steps.verbose):
            planes = fit_hyperplanes(sample, solution.training_codes_[rows], rng)
    return solution, planes.after(reduction)


def linear_factor(points: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The solver's F, at unit spectral norm: centred (n, d) points, which are scaled in place.

    The (n,) copies of each point count as one.
    """
    points /= np.sqrt(copies, dtype=np.float32)[:, None]
    points /= np.sqrt(linalg.eigvalsh(gram(points))[-1]) or 1.0
    return points


def fit_hyperplanes(points: np.ndarray, codes: np.ndarray, rng: np.random.Generator) -> LinearHash:
    """One hyperplane for each bit, from distinct, centred, shuffled (n, d) points and their codes.

    Random rows are good negatives where few directions matter, as in pixels. In embeddings they are
    too easy, and hard negatives are needed. Both can mislead where bits far outnumber dimensions.
    So held-out queries decide. They search the training rows, which is what most users index.
    """
    if len(points) < MIN_ROWS:
        return planes_from_codes(points, codes, rng)
    n_queries = min(VALIDATION_ROWS, int(VALIDATION_FRACTION * len(points)))
    queries, points = np.split(points, [n_queries])
    truth, _ = nearest_rows(queries, points, max(len(points) // 600, 10))

    def validation_score(planes: LinearHash) -> float:
        """Recall at the top of the ranking, times that in a list that one would re-rank."""
        query_bits = planes(queries) >= 0
        point_bits = planes(points) >= 0
        long_list = min(10 * truth.shape[1], len(points))
        at_top = neighbor_recall(query_bits, point_bits, truth[:, :10], k=10)
        return at_top * neighbor_recall(query_bits, point_bits, truth, k=long_list)

    start = planes_from_codes(points, codes[n_queries:], rng)
    candidates = [start, tune_on_pairs(points[:PART_ROWS], start, rng)]
    scores = [validation_score(planes) for planes in candidates]
    if scores[1] < CLEAR_GAIN * scores[0] and len(points) >= MIN_HARD_NEGATIVE_ROWS:
        candidates.append(tune_on_hard_negatives(points, start, rng))
        scores.append(validation_score(candidates[-1]))
    return candidates[int(np.argmax(scores))]


def warm_hyperplanes(
    points: np.ndarray, old_values: np.ndarray, rng: np.random.Generator
) -> LinearHash:
    """Planes near an earlier model's, given its (m, n_bits) values at the m points."""
    old_values = old_values / (old_values.std(axis=0) + 1e-20)
    old_planes = plain_ridge(points, old_values)
    if len(points) < MIN_ROWS:
        return old_planes
    tuned_planes = tune_on_pairs(points, old_planes, rng)
    tuned_values = rotated_onto(tuned_planes(points), old_values)
    return plain_ridge(points, old_values + WARM_STEP * (tuned_values - old_values))


def planes_from_codes(
    points: np.ndarray, codes: np.ndarray, rng: np.random.Generator
) -> LinearHash:
    """Planes that give shuffled (n, d) points about their (n, n_bits) codes, before any tuning."""
    points = points[:PART_ROWS]
    codes = codes[:PART_ROWS]
    # Least squares would magnify the weakest directions, and with them the noise.
    planes, _ = linalg.polar(points.T @ codes.astype(np.float32))
    width, n_bits = planes.shape
    if n_bits <= width:
        planes = itq_rotation(points, planes.astype(float), PROCRUSTES_STEPS).astype(np.float32)
        return LinearHash(planes, np.zeros(n_bits, np.float32))
    # In too few dimensions, planes through the centre, or in the widest gaps, would coincide.
    # Offsets at even quantiles keep them apart, whichever way each plane faces.
    quantiles = ndtri((rng.permutation(n_bits) + 0.5) / n_bits) / width**0.5
    spreads = np.copysign((points @ planes).std(axis=0), planes[0])
    return LinearHash(planes, (spreads * quantiles).astype(np.float32))
