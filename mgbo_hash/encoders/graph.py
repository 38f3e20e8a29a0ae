"""The anchor graph (Liu, He and Chang) ``A = Z diag(Z'e)^-1 Z'``, which is never formed."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mgbo_hash.encoders.affinity import diffuse
from mgbo_hash.encoders.anchors import typical
from mgbo_hash.encoders.embedding import embedded_codes, rotated_onto, warm_codes
from mgbo_hash.encoders.spectrum import Clusters
from mgbo_hash.encoders.stored.similarities import anchor_weights
from mgbo_hash.features.nearest import nearest_rows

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
    indices: np.ndarray  # Those anchors, and their squared distances: each (n, n_neighbors).
    distances: np.ndarray

    @classmethod
    def build(
        cls, points: np.ndarray, sample_weight: np.ndarray, anchors: np.ndarray, n_neighbors: int
    ) -> "AnchorGraph":
        """Link the points to those anchors that have enough of them nearby."""
        n_neighbors = min(n_neighbors, len(anchors))
        indices, distances = nearest_rows(points, anchors, n_neighbors)
        bandwidth = max(typical(distances[:, -1] - distances[:, 0], sample_weight) / 2, 1e-9)
        degrees = sample_weight @ anchor_weights(indices, distances, bandwidth, len(anchors))
        is_kept = degrees >= MIN_DEGREE * degrees.mean()
        if is_kept.sum() >= n_neighbors and not is_kept.all():
            orphans = ~is_kept[indices].all(axis=1)
            anchors, indices = anchors[is_kept], (is_kept.cumsum() - 1)[indices]
            if orphans.any():
                indices[orphans], distances[orphans] = nearest_rows(
                    points[orphans], anchors, n_neighbors
                )
        Z = anchor_weights(indices.copy(), distances, bandwidth, len(anchors))
        return cls(anchors, n_neighbors, bandwidth, Z, sample_weight, indices, distances)

    @property
    def degrees(self) -> np.ndarray:
        """The weight at each anchor, kept clear of zero."""
        return np.maximum(self.sample_weight @ self.Z, 1e-12)

    def factor(self) -> sparse.csr_array:
        """The F with ``A = FF'``."""
        return sparse.csr_array(
            self.Z * np.sqrt(self.sample_weight)[:, None] / np.sqrt(self.degrees)
        )

    def mean_codes(self, codes: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (m, r) mean around each anchor of the codes of all rows, or of some."""
        weighted = sparse.csr_array(self.Z[rows] * self.sample_weight[rows, None])
        return (weighted.T @ codes) / np.maximum(weighted.sum(axis=0), 1e-12).astype(float)[:, None]

    def anchor_codes(
        self,
        codes: np.ndarray,
        diffusion: int | str,
        rng: np.random.Generator,
        old: np.ndarray | None = None,
    ) -> np.ndarray:
        """The anchors' codes from the rows' (n, r); if given, in the space of their old (m, r)."""
        if not isinstance(diffusion, str):
            walk = sparse.csr_array(self.Z.T @ (self.Z * self.sample_weight[:, None]))
            values = diffuse(walk, self.mean_codes(codes), diffusion)
            return values if old is None else rotated_onto(values, old)
        if old is None:
            return embedded_codes(self.links(), self.mean_codes(codes), self.clusters(rng), rng)
        return warm_codes(self.links(), old, self.clusters(rng), rng)

    def links(self) -> sparse.csr_array:
        """The (m, m) graph of the anchors, under a kernel that does not widen for remote rows.

        A small, remote cluster then stays apart, which adds 0.02 to MAP with 400 unequal classes.
        """
        weights = np.exp((self.distances[:, :1] - self.distances) / self.bandwidth)
        weights *= np.sqrt(self.sample_weight)[:, None] / weights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        Z = sparse.csr_array(
            (weights.ravel(), self.indices.ravel(), starts), self.Z.shape, copy=True
        )
        return sparse.csr_array(Z.T @ Z)

    def clusters(self, rng: np.random.Generator) -> Clusters:
        """Whether the rows lie in few clusters or many, and how distinct those are."""
        F = self.factor().astype(np.float64)
        return Clusters.measure(F.T @ F, rng)
