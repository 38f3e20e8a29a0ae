"""Hyperplanes for the linear affinity: fitted to the solver's codes, then tuned for recall."""

import numpy as np
from scipy import linalg
from scipy.special import ndtri, softmax

from mgbo_hash._blocks import row_blocks, stack_blocks, sum_blocks
from mgbo_hash.estimators.adam import adam
from mgbo_hash.estimators.hash_functions import LinearHash
from mgbo_hash.estimators.kernels import nearest_anchors
from mgbo_hash.metrics import neighbor_recall

SAMPLE_ROWS = 16_384
PROCRUSTES_STEPS = 80
# Each sampled row's true neighbours are the nearest 1% of the sample, up to this many.
MAX_NEIGHBORS = 16
# Adam: steps, pairs of neighbours in a step, and the first step's size beside a typical weight.
STEPS, PAIRS, LEARNING_RATE = 300, 512, 0.06
# The slope of the tanh that stands in for the sign, and the scale of the softmax over pairs.
SHARPNESS, CONTRAST = 2.5, 1.75
# Offsets have further to go than the weights.
OFFSET_SPEED = 4.0


def fit_hyperplanes(points: np.ndarray, codes: np.ndarray, rng: np.random.Generator) -> LinearHash:
    """One hyperplane for each bit, from distinct, centred points and their codes."""
    # Least squares would magnify the weakest directions, and with them the noise.
    planes = _nearest_orthogonal(points.T @ codes.astype(np.float32))
    width, n_bits = planes.shape
    if n_bits <= width:
        start = LinearHash(_widen_margins(points, planes), np.zeros(n_bits, np.float32))
    else:
        # In too few dimensions, planes through the centre, or in the widest gaps, would coincide.
        # Offsets at even quantiles keep them apart, whichever way each plane faces.
        quantiles = ndtri((rng.permutation(n_bits) + 0.5) / n_bits) / width**0.5
        spreads = np.copysign((points @ planes).std(axis=0), planes[0])
        start = LinearHash(planes, (spreads * quantiles).astype(np.float32))
    n_neighbors = min(len(points) // 100, MAX_NEIGHBORS)
    if n_neighbors == 0:
        return start
    neighbors = stack_blocks(
        lambda rows: nearest_anchors(points[rows], points, n_neighbors + 1)[0][:, 1:],
        (len(points), n_neighbors),
        np.intp,
        size=192,
    )

    def recall(candidate: LinearHash) -> float:
        bits, queries = candidate(points) >= 0, slice(None, None, len(points) // 500 + 1)
        return neighbor_recall(bits[queries], bits, neighbors[queries], k=5 * n_neighbors)

    # The smooth loss can mislead where bits far outnumber dimensions.
    return max(start, _tune_for_recall(points, start, neighbors, rng), key=recall)


def _nearest_orthogonal(matrix: np.ndarray) -> np.ndarray:
    left, _, right = linalg.svd(matrix, full_matrices=False, check_finite=False)
    return (left @ right).astype(np.float32)


def _widen_margins(points: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Turn the planes into the gaps between the points, by Procrustes steps as in ITQ."""

    def pull(rows: slice) -> tuple[np.ndarray]:
        return (points[rows].T @ np.sign(points[rows] @ planes),)

    for _ in range(PROCRUSTES_STEPS):
        planes = _nearest_orthogonal(sum_blocks(pull, row_blocks(len(points)))[0])
    return planes


def _tune_for_recall(
    points: np.ndarray, start: LinearHash, neighbors: np.ndarray, rng: np.random.Generator
) -> LinearHash:
    """Adam on a contrastive loss: a row's code should pick out its neighbour's from a batch."""
    n, n_neighbors = neighbors.shape
    # Halfway to whitened, one step size suits all directions.
    units = np.sqrt(points.std(axis=0) * points.std()) + np.float32(1e-12)
    inputs = np.column_stack([points / units, np.ones(n, np.float32)])
    weights = np.vstack([start.weights * units[:, None], start.intercept])
    weights /= (inputs @ weights).std(axis=0) + 1e-12
    rates = np.full((len(weights), 1), LEARNING_RATE * weights[:-1].std(), np.float32)
    rates[-1] *= OFFSET_SPEED

    def gradient(weights: np.ndarray) -> np.ndarray:
        rows = rng.choice(n, min(PAIRS, n // 4), replace=False)
        partners = neighbors[rows, rng.integers(n_neighbors, size=len(rows))]
        return contrastive_gradient(inputs[np.append(rows, partners)], weights)

    weights = adam(gradient, weights, rates, STEPS)
    return LinearHash(weights[:-1] / units[:, None], weights[-1])


def contrastive_gradient(inputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of the cross-entropy of matching row i of the first half to i of the second."""
    values = inputs @ weights
    spreads = values.std(axis=0) + 1e-12
    values /= spreads
    soft_codes = np.tanh(SHARPNESS * values)
    first, second = np.split(soft_codes, 2)
    scale = CONTRAST / weights.shape[1] ** 0.5
    errors = softmax(scale * first @ second.T, axis=1)
    errors[np.diag_indices_from(errors)] -= 1

    slopes = np.vstack([errors @ second, errors.T @ first]) * (1 - soft_codes**2)
    slopes -= (values - values.mean(axis=0)) * (slopes * values).mean(axis=0)  # Through `spreads`.
    return inputs.T @ slopes * (SHARPNESS * scale / spreads)
