"""How near points are to anchors: as Gaussian features, or as links to the nearest few."""

import numpy as np
from scipy import sparse

from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import negative_distances


def rbf_features(points: np.ndarray, anchors: np.ndarray, bandwidth: float) -> np.ndarray:
    """``exp(-||point - anchor||^2 / bandwidth)`` for (n, d) points and (m, d) anchors."""
    exponents = negative_distances(points, anchors, bandwidth)
    # Below this, products of two features are subnormal numbers, which are very slow.
    return np.exp(exponents.clip(-30, 0, out=exponents), out=exponents)


def anchor_weights(
    indices: np.ndarray, distances: np.ndarray, bandwidth: float, n_anchors: int
) -> sparse.csr_array:
    """The rows of the anchor graph's Z: Gaussian weights on the nearest anchors, summing to 1.

    ``indices`` and ``distances`` are those of `nearest_rows`, each (n, n_neighbors).
    """
    excess = distances - distances[:, :1]
    # The kernel widens for a remote row. Tied to one anchor alone, it would cut that anchor off.
    weights = np.exp(-excess / np.maximum(excess[:, -1:], bandwidth))
    weights /= weights.sum(axis=1, keepdims=True)
    return csr_from_rows(weights, indices, n_anchors)
