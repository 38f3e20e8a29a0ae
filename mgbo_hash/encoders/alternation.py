"""Training the pursuit encoder and its decoder, by alternating minimisation."""

from typing import Any

import numpy as np

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.encoders.stored.pursuit import PursuitHash
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.optimize.result import signs
from mgbo_hash.quantization.fitting import Fit, least_squares

# A fit has this many rounds of encoding and least squares, times rows / bits^2, within two bounds.
# Short codes on many rows have the most to gain by them, and cost the least.
ROUNDS, ROUND_BOUNDS = 5, (3, 24)
# The steps that are enough in a round; how far it overshoots, and how much of it carries over.
TRAINING_STEPS, OVERSHOOT, MOMENTUM = 12, 1.5, 0.7


def refine(
    rows: Any, sample_weight: np.ndarray, solved: np.ndarray, codes: np.ndarray
) -> tuple[Fit, np.ndarray]:
    """A linear decoder and the codes that it is fitted to, from the solver's codes of some rows.

    The constraints make the solver's codes a good start, but no encoder gives just those. So the
    weights are fitted again, to the codes that they lead to.
    """
    fit = least_squares(rows[solved], codes, sample_weight[solved])
    weights, move = fit.weights, np.zeros_like(fit.weights)
    for _ in range(int(np.clip(ROUNDS * sample_weight.sum() / len(weights) ** 2, *ROUND_BOUNDS))):
        codes = _encode(rows, PursuitHash.for_decoder(weights, fit.intercept, TRAINING_STEPS))
        fit = least_squares(rows, codes, sample_weight)
        move = MOMENTUM * move + OVERSHOOT * (fit.weights - weights)
        weights = weights + move
    return fit, codes


def _encode(rows: Any, encoder: PursuitHash) -> np.ndarray:
    shape = rows.shape[0], len(encoder.gram)
    return stack_blocks(lambda part: signs(encoder(rows[part])), shape, np.int8, block_rows(rows))
