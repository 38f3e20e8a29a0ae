"""Contrastive fine-tuning of hyperplanes: a row's code must pick out its neighbours' codes."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from mgbo_hash.encoders.adam import adam
from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.nearest import nearest_rows, negative_distances

STEPS = 300
# The slope of the tanh that stands in for the sign. Offsets have further to go than the weights.
SHARPNESS, OFFSET_SPEED = 2.5, 4.0
# Pairs: a row's neighbours are the nearest 1% of the rows, up to this many; the pairs in a step;
# the first step's size beside a typical weight; and the scale of the softmax.
MAX_NEIGHBORS, PAIRS, PAIR_RATE, CONTRAST = 16, 512, 0.06, 1.75
# Hard negatives: a step takes this many neighbourhoods, of at most this many rows.
NEIGHBORHOODS, NEIGHBORHOOD_ROWS = 2, 256
# The log odds of wanting one of a row's nearest three, against the last of its nearest sixteenth.
PREFERENCE = 5.0
# The first step's size and the softmax's first scale, each times the bits; how that scale adapts.
HARD_NEGATIVE_RATE, HARD_NEGATIVE_SCALE, SCALE_STEP = 5.0, 24.0, 1.02

# From a batch's soft codes, the gradient of a loss with respect to them.
Loss = Callable[[np.ndarray], np.ndarray]


def tune_on_pairs(points: np.ndarray, start: LinearHash, rng: np.random.Generator) -> LinearHash:
    """Each row must find its neighbour among the neighbours of other, random rows."""
    n = len(points)
    count = int(np.clip(len(points) // 100, 1, MAX_NEIGHBORS))
    neighbors = nearest_rows(points, points, count + 1)[0][:, 1:]

    def batch() -> tuple[np.ndarray, Loss]:
        rows = rng.choice(n, min(PAIRS, n // 4), replace=False)
        return np.append(rows, neighbors[rows, rng.integers(count, size=len(rows))]), pair_gradient

    return _tune(points, start, batch, PAIR_RATE)


def tune_on_hard_negatives(
    points: np.ndarray, start: LinearHash, rng: np.random.Generator
) -> LinearHash:
    """Within a neighbourhood, each row must rank the others as their true distances do.

    This adds 0.018 to recall@10 on BANKING77 at 256 bits, and 0.004 on WordNet at 384.
    """
    centers = points[rng.integers(len(points), size=STEPS * NEIGHBORHOODS)]
    size = min(NEIGHBORHOOD_ROWS, len(points) // 32)
    n_bits = len(start.intercept)
    batches = iter(nearest_rows(centers, points, size)[0].reshape(STEPS, -1))
    scale = HARD_NEGATIVE_SCALE / n_bits

    def batch() -> tuple[np.ndarray, Loss]:
        rows = np.unique(next(batches))
        near = negative_distances(points[rows], points[rows])
        np.fill_diagonal(near, -np.inf)
        ranked = np.sort(near, axis=1)
        gaps = ranked[:, -3:].mean(axis=1) - ranked[:, -max(len(rows) // 16, 8)]
        wanted = _softmax(near * (PREFERENCE / (gaps[:, None] + np.float32(1e-9))))

        def loss_gradient(soft_codes: np.ndarray) -> np.ndarray:
            nonlocal scale
            found = list_gradient(soft_codes, wanted, scale)
            scale *= SCALE_STEP ** -float(np.sign(np.vdot(found, soft_codes)))
            return found

        return rows, loss_gradient

    return _tune(points, start, batch, min(HARD_NEGATIVE_RATE / n_bits, PAIR_RATE))


def pair_gradient(soft_codes: np.ndarray) -> np.ndarray:
    """The gradient of InfoNCE, for matching row i of the first half to row i of the second."""
    first, second = np.split(soft_codes, 2)
    scale = CONTRAST / soft_codes.shape[1] ** 0.5
    errors = softmax(scale * first @ second.T, axis=1)
    errors[np.diag_indices_from(errors)] -= 1
    return scale * np.vstack([errors @ second, errors.T @ first])


def list_gradient(soft_codes: np.ndarray, wanted: np.ndarray, scale: float) -> np.ndarray:
    """The gradient of the listwise cross-entropy, against the (m, m) wanted probabilities."""
    logits = scale * soft_codes @ soft_codes.T
    np.fill_diagonal(logits, -np.inf)
    errors = _softmax(logits) - wanted
    return scale * ((errors + errors.T) @ soft_codes)


def plane_gradient(
    inputs: np.ndarray, weights: np.ndarray, covariance: np.ndarray, loss: Loss
) -> np.ndarray:
    """The gradient of a loss of the soft codes, whose planes are scaled to unit variance."""
    pulled = covariance @ weights
    spreads = np.sqrt(np.maximum((weights * pulled).sum(axis=0), 1e-24))
    values = inputs @ weights / spreads
    soft_codes = np.tanh(SHARPNESS * values)
    gradient = loss(soft_codes) * (1 - soft_codes**2)
    through_spreads = pulled / spreads * (gradient * values).sum(axis=0)
    return (inputs.T @ gradient - through_spreads) * (SHARPNESS / spreads)


def _tune(
    points: np.ndarray, start: LinearHash, batch: Callable[[], tuple[np.ndarray, Loss]], rate: float
) -> LinearHash:
    # Halfway to whitened, one step size suits all directions.
    units = np.sqrt(points.std(axis=0) * points.std()) + np.float32(1e-12)
    inputs = np.column_stack([points / units, np.ones(len(points), np.float32)])
    covariance = np.cov(inputs, rowvar=False, dtype=np.float32)
    weights = np.vstack([start.weights * units[:, None], start.intercept])
    weights /= np.sqrt(np.maximum((weights * (covariance @ weights)).sum(axis=0), 1e-24))
    rates = np.full((len(weights), 1), rate * weights[:-1].std(), np.float32)
    rates[-1] *= OFFSET_SPEED

    def gradient(weights: np.ndarray) -> np.ndarray:
        rows, loss = batch()
        return plane_gradient(inputs[rows], weights, covariance, loss)

    weights = adam(gradient, weights, rates, STEPS)
    return LinearHash(weights[:-1] / units[:, None], weights[-1])


def _softmax(logits: np.ndarray) -> np.ndarray:
    """A softmax that keeps clear of subnormal numbers, which are very slow."""
    probabilities = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -30))
    return probabilities / probabilities.sum(axis=1, keepdims=True)
