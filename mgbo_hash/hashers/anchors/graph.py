"""The anchor graph (Liu, He and Chang) ``A = Z diag(Z'e)^-1 Z'``, which is never formed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.hashers.anchors.placement import typical
from mgbo_hash.hashers.graph.affinity import normalized
from mgbo_hash.hashers.graph.spectrum import Clusters

# An anchor with less than this fraction of the mean degree makes eigenvectors that sit on outliers.
MIN_DEGREE = 0.25


@dataclass(frozen=True)
class AnchorGraph:
    """The sparse (n, m) Z links each of n weighted rows to its nearest of m anchors."""

    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    Z: sparse.csr_array
    sample_weight: np.ndarray
    indices: np.ndarray  # (n, n_neighbors), each row's nearest anchors
    distances: np.ndarray  # (n, n_neighbors), squared

    @classmethod
    def build(
        cls, points: np.ndarray, sample_weight: np.ndarray, anchors: np.ndarray, n_neighbors: int
    ) -> "AnchorGraph":
        """Link (n, d) points to those of the (m, d) anchors that have enough of them nearby."""
        n_neighbors = min(n_neighbors, len(anchors))
        indices, distances = nearest_rows(points, anchors, n_neighbors)
        bandwidth = max(typical(distances[:, -1] - distances[:, 0], sample_weight) / 2, 1e-9)
        degrees = sample_weight @ anchor_weights(indices, distances, bandwidth, len(anchors))
        is_kept = degrees >= MIN_DEGREE * degrees.mean()
        if is_kept.sum() >= n_neighbors and not is_kept.all():
            is_orphan = ~is_kept[indices].all(axis=1)
            anchors = anchors[is_kept]
            indices = (is_kept.cumsum() - 1)[indices]
            if is_orphan.any():
                found = nearest_rows(points[is_orphan], anchors, n_neighbors)
                indices[is_orphan], distances[is_orphan] = found
        Z = anchor_weights(indices.copy(), distances, bandwidth, len(anchors))
        return cls(anchors, n_neighbors, bandwidth, Z, sample_weight, indices, distances)

    @property
    def degrees(self) -> np.ndarray:
        """The weight at each anchor, kept clear of zero."""
        return np.maximum(self.sample_weight @ self.Z, 1e-12)

    def factor(self) -> sparse.csr_array:
        """The F with ``A = FF'``."""
        weighted = self.Z * np.sqrt(self.sample_weight)[:, None]
        return sparse.csr_array(weighted / np.sqrt(self.degrees))

    def affinity(self) -> sparse.csr_array:
        """The (m, m) graph ``Z'Z`` of the anchors. Normalised, it has the eigenvalues of A."""
        return sparse.csr_array(self.Z.T @ (self.Z * self.sample_weight[:, None]))

    def mean_codes(self, codes: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (m, r) mean around each anchor of the codes of all rows, or of some."""
        weighted = sparse.csr_array(self.Z[rows] * self.sample_weight[rows, None])
        totals = np.maximum(weighted.sum(axis=0), 1e-12).astype(float)
        return (weighted.T @ codes) / totals[:, None]

    def links(self) -> sparse.csr_array:
        """`affinity` under a kernel that does not widen, so that a remote cluster stays apart."""
        weights = np.exp((self.distances[:, :1] - self.distances) / self.bandwidth)
        weights *= np.sqrt(self.sample_weight)[:, None] / weights.sum(axis=1, keepdims=True)
        Z = csr_from_rows(weights, self.indices.copy(), len(self.anchors))
        return sparse.csr_array(Z.T @ Z)

    def clusters(self, rng: np.random.Generator) -> Clusters:
        """Whether the rows lie in few clusters or many, and how distinct those are."""
        return Clusters.measure(normalized(self.affinity()), rng)


@dataclass(frozen=True, eq=False)
class AnchorHash:
    """A weighted mean of the real-valued codes of a row's nearest anchors."""

    reduction: Reduction
    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    anchor_codes: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        nearest = nearest_rows(self.reduction(rows), self.anchors, self.n_neighbors)
        return anchor_weights(*nearest, self.bandwidth, len(self.anchors)) @ self.anchor_codes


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
