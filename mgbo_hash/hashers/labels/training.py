"""What the steps of a supervised fit hand to each other."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mgbo_hash._support.labels import class_sizes, labels_per_row
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.training import TrainingRows


@dataclass(frozen=True)
class TrainingSet:
    """n rows and their (n, n_classes) labels.

    Where a label was guessed, ``labels`` has the likeliest class, and ``probabilities`` has the
    probability of each. Elsewhere the two are the same.
    """

    rows: TrainingRows
    labels: sparse.csr_array
    probabilities: sparse.csr_array

    @property
    def points(self) -> np.ndarray:
        """The (n, d) principal components of the rows."""
        return self.rows.reduced.points

    @property
    def labelled(self) -> np.ndarray | slice:
        """The rows that have a label. In a regression, the others would pass for a class."""
        has_label = labels_per_row(self.labels) > 0
        return slice(None) if has_label.all() else np.flatnonzero(has_label)

    def subset(self, rows: np.ndarray | slice) -> "TrainingSet":
        """Some of the rows."""
        return TrainingSet(self.rows.subset(rows), self.labels[rows], self.probabilities[rows])

    def rarest_labels(self) -> np.ndarray:
        """One class for each row. Every row must have a label."""
        by_size = np.argsort(class_sizes(self.labels), kind="stable")
        ranks = np.argsort(by_size)[self.labels.indices]
        return by_size[np.minimum.reduceat(ranks, self.labels.indptr[:-1])]


@dataclass(frozen=True)
class Codebook:
    """Real-valued (n_classes, n_bits) codes. A row's code is a blend of those of its classes.

    With ``detail``, the row adds a part of its own: ``own_planes(own(point))``.
    """

    class_codes: np.ndarray
    own: Reduction | None = None
    own_planes: LinearHash | None = None

    def values(self, data: TrainingSet) -> np.ndarray:
        """The (n, n_bits) values whose signs are the codes of some training rows."""
        if self.own is None or self.own_planes is None:
            return data.probabilities.power(2) @ self.class_codes
        return data.probabilities @ self.class_codes + self.own_planes(self.own(data.points))
