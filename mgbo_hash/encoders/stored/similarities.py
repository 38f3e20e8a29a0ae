"""How near points are to anchors: as Gaussian features, or as links to the nearest few."""

import numpy as np
from scipy import sparse


def closeness(points: np.ndarray, anchors: np.ndarray, bandwidth: float = 1.0) -> np.ndarray:
    """``-||point - anchor||^2 / bandwidth`` for all pairs, as one product."""
    anchors = anchors.astype(points.dtype, copy=False)
    left = np.column_stack([points, _squares(points), np.ones(len(points), points.dtype)])
    right = np.column_stack(
        [anchors, np.full(len(anchors), -0.5, anchors.dtype), _squares(anchors) / -2]
    )
    return left * (2 / bandwidth) @ right.T


def rbf_features(points: np.ndarray, anchors: np.ndarray, bandwidth: float) -> np.ndarray:
    """``exp(-||point - anchor||^2 / bandwidth)`` for all pairs."""
    exponents = closeness(points, anchors, bandwidth)
    # Below this, products of two features are subnormal numbers, which are very slow.
    return np.exp(exponents.clip(-30, 0, out=exponents), out=exponents)


def nearest_anchors(
    points: np.ndarray, anchors: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest anchors, and how much their squared distances exceed the least."""
    scores = closeness(points, anchors)
    rows = np.arange(len(points))
    indices = np.empty((len(points), count), np.int32)
    best = np.empty((len(points), count), points.dtype)
    for place in range(count):  # For a few neighbours, argmax is far quicker than a partition.
        indices[:, place] = found = scores.argmax(axis=1)
        best[:, place] = scores[rows, found]
        scores[rows, found] = -np.inf
    return indices, best[:, :1] - best


def anchor_weights(
    indices: np.ndarray, excess: np.ndarray, bandwidth: float, n_anchors: int
) -> sparse.csr_array:
    """The rows of the anchor graph's Z: Gaussian weights on the nearest anchors, summing to 1."""
    # The kernel widens for a remote row. Tied to one anchor alone, it would cut that anchor off.
    weights = np.exp(-excess / np.maximum(excess[:, -1:], bandwidth))
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    return sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(weights), n_anchors))


def typical(sizes: np.ndarray, mass: np.ndarray | None = None) -> float:
    """The value below which half of the sum lies. Unlike a median, it ignores a crowd near zero."""
    ranked = np.sort(sizes, axis=None)
    shares = np.maximum(ranked, 0)
    if mass is not None:
        shares = shares * mass[np.argsort(sizes)]
    sums = shares.cumsum(dtype=np.float64)
    return float(ranked[sums.searchsorted(sums[-1] / 2)])


def _squares(points: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", points, points)
