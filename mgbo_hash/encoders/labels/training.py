"""What the steps of a supervised fit hand to each other."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.reduction import Reduced, Reduction
from mgbo_hash.features.scaling import ScaledRows


@dataclass(frozen=True)
class TrainingSet:
    """Rows with their (n, n_classes) labels. ``probabilities`` keep the doubt in guessed ones."""

    scaled: ScaledRows
    labels: sparse.csr_array
    probabilities: sparse.csr_array
    sample_weight: np.ndarray | None = None

    @classmethod
    def unlabelled(cls, scaled: ScaledRows) -> "TrainingSet":
        """Rows with no classes at all."""
        return cls(scaled, none := sparse.csr_array((len(scaled), 0)), none)

    @property
    def labelled(self) -> np.ndarray | slice:
        """The rows that have a label. The others would pass for a class."""
        has_label = np.diff(self.labels.indptr) > 0
        return slice(None) if has_label.all() else np.flatnonzero(has_label)

    def subset(self, rows: np.ndarray | slice) -> "TrainingSet":
        """Some of the rows."""
        weights = None if self.sample_weight is None else self.sample_weight[rows]
        parts = self.scaled.subset(rows), self.labels[rows], self.probabilities[rows]
        return TrainingSet(*parts, weights)


@dataclass(frozen=True)
class Codebook:
    """Real-valued (n_classes, n_bits) codes to blend; with ``detail``, plus planes of the row."""

    class_codes: np.ndarray
    own: Reduction | None = None
    own_planes: LinearHash | None = None

    def __call__(self, probabilities: sparse.csr_array, reduced: Reduced | None) -> np.ndarray:
        """The values whose signs are the codes of the training rows."""
        if self.own is None or self.own_planes is None or reduced is None:
            return probabilities.power(2) @ self.class_codes
        return probabilities @ self.class_codes + self.own_planes(self.own(reduced.points))
