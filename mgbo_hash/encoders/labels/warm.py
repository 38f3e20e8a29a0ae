"""A codebook in an earlier model's code space: known classes keep their codes."""

import numpy as np

from mgbo_hash.encoders.labels.detail import Description
from mgbo_hash.encoders.labels.training import Codebook
from mgbo_hash.encoders.ridge import blockwise_ridge
from mgbo_hash.optimize.result import signs

# A new code is the best of local searches from random starts: at most this many, and for all new
# classes together about this many.
MAX_STARTS, TOTAL_STARTS = 8, 512
# New codes are placed in turn, and then each once more among all the others.
SWEEPS = 2


def extended_prototypes(kept: np.ndarray, n_new: int, rng: np.random.Generator) -> np.ndarray:
    """The (k, n_bits) real-valued prototypes, and below them new ones that are far from all."""
    codes = np.vstack([signs(kept), np.zeros((n_new, kept.shape[1]))], dtype=np.float32)
    n_starts = min(TOTAL_STARTS // max(n_new, 1) + 1, MAX_STARTS)
    for new in list(range(len(kept), len(codes))) * SWEEPS:
        starts = rng.choice(np.array([-1, 1], np.float32), (n_starts, kept.shape[1]))
        starts[0] = np.where(codes[new], codes[new], starts[0])
        codes[new] = 0
        codes[new] = min((_farthest(codes, start) for start in starts), key=lambda one: one[0])[1]
    return np.vstack([kept, codes[len(kept) :] * max(np.abs(kept).mean(), 1e-6)], dtype=np.float32)


def _farthest(codes: np.ndarray, code: np.ndarray) -> tuple[float, np.ndarray]:
    """Flip bits while ``log(sum(exp(codes @ code)))``, a smooth nearest similarity, falls."""
    while True:
        products = codes @ code
        weights = np.exp(np.maximum(products - products.max(), -30))
        # A flip multiplies each term by e^2 or e^-2, which is linear in the two bits' agreement.
        gains = code * (weights @ codes) * np.sinh(2) - weights @ np.abs(codes[:, 0]) * (
            np.cosh(2) - 1
        )
        if gains.max() <= 1e-3:
            return float(products.max() + np.log(weights.sum())), code
        code[gains.argmax()] *= -1


def detail_codebook(
    prototypes: np.ndarray, description: Description, points: np.ndarray, own_values: np.ndarray
) -> Codebook:
    """A codebook whose planes give (m, d) points the (m, n_bits) values that the old ones gave."""
    own = description.own(points).astype(np.float32)
    planes = blockwise_ridge(lambda rows: own[rows].copy(), own_values.__getitem__, len(own), 1e-3)
    return Codebook(prototypes, description.own, planes)
