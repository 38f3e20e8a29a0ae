"""Contrastive fine-tuning of hyperplanes: a row's code must pick out its neighbours' codes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mgbo_hash.features.nearest import nearest_rows, negative_distances
from mgbo_hash.hashers.adam import adam
from mgbo_hash.hashers.linear.ridge import LinearHash

# Steps of Adam, which take a few seconds in all.
STEPS = 300
# The slope of the tanh that stands in for the sign, for values of unit variance.
SHARPNESS = 2.5
# A plane's offset may have to leave a cluster, so its steps are this much longer than the weights'.
OFFSET_SPEED = 4.0

# A row's partner in a pair is one of the nearest 1% of the rows, but of no more than this many.
MAX_NEIGHBORS = 16
# The pairs in a step. Each one's negatives are the others.
N_PAIRS = 512
# The size of the first step, beside a typical weight.
PAIR_RATE = 0.06
# The inverse temperature of the softmax, for similarities of unit variance.
CONTRAST = 1.75

# A step on hard negatives takes this many neighbourhoods, so that it also sees some far rows.
N_NEIGHBORHOODS = 2
# The rows of a neighbourhood, all pairs of which are compared.
NEIGHBORHOOD_ROWS = 256
# The log odds of wanting one of a row's nearest three, against the last of its nearest sixteenth.
PREFERENCE = 5.0
# The size of the first step, times the bits. Long codes need only small moves.
HARD_NEGATIVE_RATE = 5.0
# The inverse temperature of the softmax, times the bits.
HARD_NEGATIVE_SCALE = 24.0

# From a batch's soft codes, the gradient of a loss with respect to them.
Loss = Callable[[np.ndarray], np.ndarray]


def tune_on_pairs(points: np.ndarray, start: LinearHash, rng: np.random.Generator) -> LinearHash:
    """Each of (n, d) points must find its neighbour among the neighbours of other, random rows."""
    n_rows = len(points)
    n_neighbors = int(np.clip(n_rows // 100, 1, MAX_NEIGHBORS))
    found, _ = nearest_rows(points, points, n_neighbors + 1)
    neighbors = found[:, 1:]

    def draw_batch() -> tuple[np.ndarray, Loss]:
        rows = rng.choice(n_rows, min(N_PAIRS, n_rows // 4), replace=False)
        partners = neighbors[rows, rng.integers(n_neighbors, size=len(rows))]
        return np.append(rows, partners), pair_gradient

    return _tune(points, start, draw_batch, PAIR_RATE)


def tune_on_hard_negatives(
    points: np.ndarray, start: LinearHash, rng: np.random.Generator
) -> LinearHash:
    """In a neighbourhood of (n, d) points, each must rank the others as their distances do."""
    n_bits = len(start.intercept)
    centers = points[rng.integers(len(points), size=STEPS * N_NEIGHBORHOODS)]
    neighborhoods, _ = nearest_rows(centers, points, min(NEIGHBORHOOD_ROWS, len(points) // 32))
    batches = iter(neighborhoods.reshape(STEPS, -1))
    scale = HARD_NEGATIVE_SCALE / n_bits

    def draw_batch() -> tuple[np.ndarray, Loss]:
        rows = np.unique(next(batches))
        wanted = _neighbor_probabilities(points[rows])
        return rows, partial(list_gradient, wanted=wanted, scale=scale)

    return _tune(points, start, draw_batch, min(HARD_NEGATIVE_RATE / n_bits, PAIR_RATE))


def _neighbor_probabilities(points: np.ndarray) -> np.ndarray:
    """For each of m points, a softmax of its nearness to the others, at a width of its own."""
    nearness = negative_distances(points, points)
    np.fill_diagonal(nearness, -np.inf)
    ranked = np.sort(nearness, axis=1)
    gaps = ranked[:, -3:].mean(axis=1) - ranked[:, -max(len(points) // 16, 8)]
    return _softmax(nearness * (PREFERENCE / (gaps[:, None] + np.float32(1e-9))))


def pair_gradient(soft_codes: np.ndarray) -> np.ndarray:
    """The gradient of InfoNCE, for matching row i of the first half to row i of the second."""
    first, second = np.split(soft_codes, 2)
    scale = CONTRAST / soft_codes.shape[1] ** 0.5
    errors = _softmax(scale * first @ second.T)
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
    """The gradient in the (d, r) weights of a loss of the soft codes of (m, d) inputs.

    Each plane is first scaled to unit variance, under the (d, d) covariance of all inputs.
    """
    pulled = covariance @ weights
    spreads = np.sqrt(np.maximum((weights * pulled).sum(axis=0), 1e-24))
    values = inputs @ weights / spreads
    soft_codes = np.tanh(SHARPNESS * values)
    gradient = loss(soft_codes) * (1 - soft_codes**2)
    through_spreads = pulled / spreads * (gradient * values).sum(axis=0)
    return (inputs.T @ gradient - through_spreads) * (SHARPNESS / spreads)


def _tune(
    points: np.ndarray,
    start: LinearHash,
    draw_batch: Callable[[], tuple[np.ndarray, Loss]],
    rate: float,
) -> LinearHash:
    """Adam on the planes, for batches of row numbers that each come with their loss."""
    # Halfway to whitened, one step size suits all directions.
    units = np.sqrt(points.std(axis=0) * points.std()) + np.float32(1e-12)
    inputs = np.column_stack([points / units, np.ones(len(points), np.float32)])
    covariance = np.cov(inputs, rowvar=False, dtype=np.float32)
    weights = np.vstack([start.weights * units[:, None], start.intercept])
    weights /= np.sqrt(np.maximum((weights * (covariance @ weights)).sum(axis=0), 1e-24))
    rates = np.full((len(weights), 1), rate * weights[:-1].std(), np.float32)
    rates[-1] *= OFFSET_SPEED

    def gradient(weights: np.ndarray) -> np.ndarray:
        rows, loss = draw_batch()
        return plane_gradient(inputs[rows], weights, covariance, loss)

    weights = adam(gradient, weights, rates, STEPS)
    return LinearHash(weights[:-1] / units[:, None], weights[-1])


def _softmax(logits: np.ndarray) -> np.ndarray:
    """A softmax that keeps clear of subnormal numbers, which are very slow."""
    probabilities = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -30))
    return probabilities / probabilities.sum(axis=1, keepdims=True)
