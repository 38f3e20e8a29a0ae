"""Transform coding of what the learned bits leave, which makes long codes cheap.

The residual is turned to its principal components. Each further bit goes to the component whose
error it lowers most, and each component is quantized uniformly. A uniform quantizer's bits decode
linearly, with halving weights. So they are only more rows of the decoder's W.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import gram
from mgbo_hash.features.least_squares import LinearFit
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.reconstructive.pursuit import PursuitHash, pursuit_codes
from mgbo_hash.optimize.result import signs

# The error of the best uniform quantizer of a Gaussian (Max, 1960) is this fraction of the variance
# with one bit. Each further bit leaves about the second fraction of the error.
FIRST_BIT_ERROR = 0.3634
NEXT_BIT_ERROR = 0.31
# No component gets this many bits more than the mean: that would take 10^12 times the variance.
MAX_EXTRA_DEPTH = 24
# The weights that are tried for a first bit, in standard deviations. For a Gaussian the best is 0.8
# if that is the only bit, and 2 if there are eight. Heavier tails need more.
FIRST_WEIGHTS = np.geomspace(0.6, 6, 25)
# Enough values to choose among them.
TRIAL_VALUES = 2**17
# Enough rows to find the principal components of a few hundred columns.
COMPONENT_ROWS = 16_384


@dataclass(frozen=True, eq=False)
class TransformHash:
    """The learned bits, and then the bit planes of m components of their residual.

    The components are ``project(rows) - bits @ coded``, each in units of its first bit's weight.
    """

    learned: PursuitHash
    project: LinearHash  # (d, m)
    coded: np.ndarray  # (n_learned_bits, m)
    plane_sizes: np.ndarray  # Plane j has a bit of weight 2**-j for this many leading components.

    def __call__(self, rows: Any) -> np.ndarray:
        values = [self.learned(rows)]
        left = self.project(rows) - signs(values[0]).astype(np.float64) @ self.coded
        left = left.astype(np.float32)  # This rounds away what depends on the batch.
        for plane, size in enumerate(self.plane_sizes):
            values.append(left[:, :size])
            left = values[-1] - signs(values[-1]) * np.float32(2.0**-plane)
        return np.hstack(values)


def fit_transform_code(
    rows: Matrix,
    held_out: Matrix,
    fit: LinearFit,
    basis: np.ndarray,
    n_bits: int,
    rng: np.random.Generator,
) -> tuple[TransformHash, np.ndarray]:
    """The encoder with ``n_bits`` more than a linear decoder has, and their (n_bits, d) weights.

    ``fit`` is that decoder, which was fitted to ``rows``. It leaves more of ``held_out`` rows, so
    those measure the variances. The residuals are coded within the orthonormal (d, m) ``basis``.
    """
    learned = PursuitHash.for_decoder(fit.weights, fit.intercept)
    coded = (fit.weights @ basis).astype(np.float32)
    offset = (fit.intercept @ basis).astype(np.float32)

    def residuals(some: Matrix) -> np.ndarray:
        return some @ basis - offset - pursuit_codes(some, learned) @ coded

    sample = rows[random_rows(rows.shape[0], COMPONENT_ROWS, rng)]
    _, axes = linalg.eigh(gram(residuals(sample)))
    components = residuals(held_out) @ axes
    variances = np.square(components).mean(axis=0) + 1e-30
    depths = _allocate_bits(variances, n_bits)

    groups = []
    first_weights = []
    for depth in np.unique(depths[depths > 0])[::-1]:
        members = np.flatnonzero(depths == depth)
        # A random rotation makes the components of one depth alike, and nearly Gaussian.
        rotation, _ = linalg.polar(rng.standard_normal((len(members), len(members))))
        groups.append(axes[:, members] @ rotation)
        weight = _first_weight(components[:, members] @ rotation, depth)
        first_weights += [weight] * len(members)
    axes = np.hstack(groups)

    to_units = (axes / first_weights).astype(np.float32)
    plane_sizes = np.count_nonzero(depths > np.arange(depths.max())[:, None], axis=1)
    project = LinearHash(basis @ to_units, -offset @ to_units)
    first_plane = (basis @ (axes * first_weights).astype(np.float32)).T
    weights = [first_plane[:size] * 2.0**-plane for plane, size in enumerate(plane_sizes)]
    return TransformHash(learned, project, coded @ to_units, plane_sizes), np.vstack(weights)


def _allocate_bits(variances: np.ndarray, n_bits: int) -> np.ndarray:
    """The bits of each component, by greedy allocation."""
    max_depth = n_bits // len(variances) + MAX_EXTRA_DEPTH
    later_drops = np.log(FIRST_BIT_ERROR * (1 - NEXT_BIT_ERROR))
    later_drops += np.log(NEXT_BIT_ERROR) * np.arange(max_depth - 1)
    log_drops = np.log(variances)[:, None] + np.append(np.log(1 - FIRST_BIT_ERROR), later_drops)
    winners = np.argsort(-log_drops, axis=None, kind="stable")[:n_bits] // max_depth
    return np.bincount(winners, minlength=len(variances))


def _first_weight(components: np.ndarray, depth: int) -> float:
    """The weight of the first bit under which some values have the least error."""
    values = np.abs(components.ravel()[:TRIAL_VALUES])
    weights = FIRST_WEIGHTS * max(np.sqrt(np.square(values).mean()), 1e-15)

    def error(weight: float) -> float:
        step = weight * 2.0 ** (2 - min(depth, MAX_EXTRA_DEPTH))
        levels = np.minimum((np.floor(values / step) + 0.5) * step, 2 * weight - step / 2)
        return np.square(values - levels).sum()

    return float(min(weights, key=error))
