"""Training the pursuit encoder and its decoder, by alternating minimisation."""

from typing import Any

import numpy as np

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.features.least_squares import LinearFit
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.hashers.reconstructive.decoder import least_squares
from mgbo_hash.hashers.reconstructive.pursuit import PursuitHash
from mgbo_hash.optimize.result import signs

# The rounds of encoding and least squares are this many times rows / bits^2. Short codes on many
# rows have the most to gain by them, and cost the least.
ROUNDS = 5
# The least and the most rounds.
ROUND_BOUNDS = (3, 24)
# In a round, the encoder gets by with this many steps.
TRAINING_STEPS = 12
# Alternation creeps, so the weights move this many times as far as least squares says.
OVERSHOOT = 1.5
# This fraction of a round's move carries over to the next.
MOMENTUM = 0.7


def refine(
    rows: Any, sample_weight: np.ndarray, solved: np.ndarray, codes: np.ndarray
) -> tuple[LinearFit, np.ndarray]:
    """A linear decoder and the codes that it is fitted to, from the solver's codes of some rows.

    ``rows`` are (n, d), with (n,) weights. ``solved`` numbers those that have ``codes``.

    The constraints make the solver's codes a good start, but no encoder gives just those. So the
    weights are fitted again, to the codes that they lead to.
    """
    fit = least_squares(rows[solved], codes, sample_weight[solved])
    weights = fit.weights
    move = np.zeros_like(fit.weights)
    n_rounds = int(np.clip(ROUNDS * sample_weight.sum() / len(weights) ** 2, *ROUND_BOUNDS))
    for _ in range(n_rounds):
        codes = pursuit_codes(rows, PursuitHash.for_decoder(weights, fit.intercept, TRAINING_STEPS))
        fit = least_squares(rows, codes, sample_weight)
        move = MOMENTUM * move + OVERSHOOT * (fit.weights - weights)
        weights = weights + move
    return fit, codes


def pursuit_codes(rows: Any, encoder: PursuitHash) -> np.ndarray:
    """The int8 codes of float32 rows, for training. `encode` takes more care of the rounding."""
    shape = rows.shape[0], len(encoder.gram)
    return stack_blocks(lambda part: signs(encoder(rows[part])), shape, np.int8, block_rows(rows))
