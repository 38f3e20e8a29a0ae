"""Codes that describe both a row's class and the row itself."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash._support.labels import labels_per_row
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.hashers.labels.centers import class_centers, within_class_whitening
from mgbo_hash.hashers.labels.prototypes import equidistant
from mgbo_hash.hashers.labels.training import Codebook, TrainingSet
from mgbo_hash.hashers.linear.hyperplanes import PART_ROWS, planes_from_codes
from mgbo_hash.hashers.linear.ridge import LinearHash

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
        """From (n, d) points and their labels: whiten within classes, and part those evenly."""
        labelled = np.flatnonzero(labels_per_row(labels))
        points = points[labelled]
        labels = labels[labelled]
        whitening = within_class_whitening(points, labels, SHRINKAGE)
        own = Reduction(whitening, offset=points.mean(axis=0) @ whitening, normalize=True)
        directions = unit_rows(equidistant(class_centers(points, labels) @ whitening))
        class_vectors = (CLASS_WEIGHT * (1 - detail) * directions).astype(np.float32)
        return cls(own, class_vectors, detail)

    def __call__(self, points: np.ndarray, probabilities: sparse.csr_array) -> np.ndarray:
        """The (n, d) descriptions of (n, d) points, given their (n, n_classes) probabilities."""

        def describe(rows: slice) -> np.ndarray:
            return self.detail * self.own(points[rows]) + probabilities[rows] @ self.class_vectors

        return stack_blocks(describe, points.shape, np.float32)

    def codebook(self, data: TrainingSet, codes: np.ndarray, rng: np.random.Generator) -> Codebook:
        """Planes that give the described rows about their (n, n_bits) codes.

        A description is a sum, so its planes split into a part for the class and one for the row.
        """
        sample = rng.permutation(len(codes))[:PART_ROWS]
        points = data.points[sample]
        planes = planes_from_codes(self(points, data.probabilities[sample]), codes[sample], rng)
        weights = self._leaned(planes.weights, self.own(points))
        own_planes = LinearHash(np.float32(self.detail) * weights, planes.intercept)
        return Codebook(self.class_vectors @ weights, self.own, own_planes)

    def _leaned(self, weights: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The (d, n_bits) planes, leaned to where (m, d) rows vary most. New classes lie there."""
        variances, axes = linalg.eigh(own.T @ own)
        relative_variances = (variances / max(variances[-1], 1e-30)).clip(1e-6)
        gains = relative_variances ** min(self.detail, LEANING)
        leaned = axes * gains @ axes.T @ weights
        old_spreads = (own @ weights).std(axis=0) + 1e-12
        new_spreads = (own @ leaned).std(axis=0) + 1e-12
        return (leaned * (old_spreads / new_spreads)).astype(np.float32)
