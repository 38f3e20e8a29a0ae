"""Codes that describe both a row's class and the row itself."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.encoders.labels.centers import class_centers, within_class_whitening
from mgbo_hash.encoders.labels.training import Codebook
from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.reduction import Reduction

# Whitening within the known classes also suits new ones, if it stops this far short.
SHRINKAGE = 0.4
# At a detail of one half, a class's vector is this long beside a row's own.
CLASS_WEIGHT = 1.7
# Planes are weighted by this power of the variance; at low detail by less, to keep classes apart.
LEANING = 0.5


@dataclass(frozen=True)
class Description:
    """A row is described by ``detail * own(point) + labels @ class_vectors``."""

    own: Reduction
    class_vectors: np.ndarray
    detail: float

    @classmethod
    def fit(cls, points: np.ndarray, labels: sparse.csr_array, detail: float) -> "Description":
        """Whiten within the classes, and spread their centres evenly apart."""
        known = np.flatnonzero(np.diff(labels.indptr))
        points, labels = points[known], labels[known]
        whitening = within_class_whitening(points, labels, SHRINKAGE)
        own = Reduction(whitening, points.mean(axis=0) @ whitening, normalize=True)
        centers = class_centers(points, labels) @ whitening
        left, _, right = linalg.svd(centers - centers.mean(axis=0), full_matrices=False)
        vectors = left[:, : len(centers) - 1] @ right[: len(centers) - 1]
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
        return cls(own, (CLASS_WEIGHT * (1 - detail) * vectors).astype(np.float32), detail)

    def __call__(self, points: np.ndarray, weights: sparse.csr_array) -> np.ndarray:
        """The descriptions of some points, given the weight of each class in each."""
        return stack_blocks(
            lambda rows: self.detail * self.own(points[rows]) + weights[rows] @ self.class_vectors,
            points.shape,
            np.float32,
        )

    def codebook(self, points: np.ndarray, planes: LinearHash) -> Codebook:
        """Planes of the descriptions, as a part for the classes and a part for the row.

        They are leaned toward the directions in which the points vary most, where new classes lie.
        """
        own = self.own(points)
        variances, axes = linalg.eigh(own.T @ own)
        gains = (variances / max(variances[-1], 1e-30)).clip(1e-6) ** min(self.detail, LEANING)
        leaned = axes * gains @ axes.T @ planes.weights
        leaned *= ((own @ planes.weights).std(axis=0) + 1e-12) / (
            (own @ leaned).std(axis=0) + 1e-12
        )
        leaned = leaned.astype(np.float32)
        own_planes = LinearHash(np.float32(self.detail) * leaned, planes.intercept)
        return Codebook(self.class_vectors @ leaned, self.own, own_planes)
