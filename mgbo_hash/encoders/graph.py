"""The anchor graph (Liu, He and Chang) ``A = Z diag(Z'e)^-1 Z'``, which is never formed."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mgbo_hash.encoders.anchors import typical
from mgbo_hash.encoders.stored.similarities import anchor_weights
from mgbo_hash.features.nearest import nearest_rows

# An anchor with less than this fraction of the mean degree makes eigenvectors that sit on outliers.
MIN_DEGREE = 0.25
# Automatic diffusion goes on until the weakest bit's eigenvector has shrunk to this, over the
# number of bits: the more fine directions there are, the more each must fade.
DIFFUSION_LEVEL = 0.6
# It takes at most this many steps, since more merge the clusters themselves. If that eigenvector
# fades by less than this a step, it is a cluster already, and the most falls in proportion.
MAX_DIFFUSION, CLUSTER_RATE = 32, 0.06
# Enough to find that eigenvalue as closely as a whole number of steps needs.
EIGENVALUE_STEPS = 48


@dataclass(frozen=True)
class AnchorGraph:
    """The sparse (n, m) Z links each of n weighted rows to its nearest of m anchors."""

    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    Z: sparse.csr_array
    sample_weight: np.ndarray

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
        Z = anchor_weights(indices, distances, bandwidth, len(anchors))
        return cls(anchors, n_neighbors, bandwidth, Z, sample_weight)

    @property
    def degrees(self) -> np.ndarray:
        """The weight at each anchor, kept clear of zero."""
        return np.maximum(self.sample_weight @ self.Z, 1e-12)

    def factor(self) -> sparse.csr_array:
        """The F with ``A = FF'``."""
        return sparse.csr_array(
            self.Z * np.sqrt(self.sample_weight)[:, None] / np.sqrt(self.degrees)
        )

    def anchor_codes(self, codes: np.ndarray, diffusion: int | str) -> np.ndarray:
        """The mean code around each anchor, smoothed by some steps of a walk on the anchors."""
        degrees = self.degrees.astype(np.float64)
        to_rows = sparse.csr_array((self.Z * self.sample_weight[:, None] / self.degrees).T)
        walk = (to_rows @ self.Z).astype(np.float64)
        means = (to_rows @ codes).astype(np.float64)
        n_steps = self._automatic_steps(means) if isinstance(diffusion, str) else diffusion
        for _ in range(n_steps):
            # The walk keeps a constant whole while all else fades, so it must not hold any.
            means = walk @ (means - degrees @ means / degrees.sum())
            means /= np.abs(means).max() or 1.0
        return np.ascontiguousarray(means, np.float32)

    def weakest_eigenvalue(self, means: np.ndarray) -> float:
        """That of the last bit, by subspace iteration from the anchors' mean codes."""
        F, (n_anchors, n_bits) = self.factor().astype(np.float64), means.shape
        inner = F.T @ F
        spare = np.random.default_rng(0).normal(size=(n_anchors, n_bits // 2 + 8))
        basis = np.hstack([means * np.sqrt(self.degrees)[:, None], spare])
        for step in range(1, EIGENVALUE_STEPS + 1):
            basis = inner @ basis
            if step % (EIGENVALUE_STEPS // 4) == 0:
                basis = linalg.qr(basis, mode="economic")[0]
        values = linalg.eigvalsh(basis.T @ (inner @ basis))
        return float(values[max(len(values) - 1 - n_bits, 0)])

    def _automatic_steps(self, means: np.ndarray) -> int:
        n_bits = means.shape[1]
        rate = -np.log(np.clip(self.weakest_eigenvalue(means), 1e-9, 1 - 1e-9))
        most = MAX_DIFFUSION * min(rate / CLUSTER_RATE, 1)
        return round(min(-np.log(DIFFUSION_LEVEL / n_bits) / rate, most))
