"""Rows with their labels, and the RBF hash functions that can be learned from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.labels.centers import center_scores
from mgbo_hash.encoders.regression import fit_rbf
from mgbo_hash.encoders.stored.hash_functions import RBFHash
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.scaling import ScaledRows

# In sparse data each class is a whole solve on all columns, which is affordable up to this many.
MAX_SPARSE_CLASSES = 512
# A label that scores this much is taken as certain, so that one tag does not drown a row's others.
CERTAIN_SCORE = 0.6
# Scores are squared. A guess should keep its doubt, so if all are guessed the power is this less.
GUESS_SOFTENING = 0.8


@dataclass(frozen=True)
class Task:
    """``chances`` are the labels too, but keep the doubt in those that were guessed."""

    scaled: ScaledRows
    reduced: Callable[[], tuple[Reduction, np.ndarray]]  # Put off, to leave the solver the memory.
    labels: sparse.csr_array
    chances: sparse.csr_array
    n_anchors: int

    def labelled(self, codes: np.ndarray) -> tuple["Task", np.ndarray]:
        """The task and the codes without rows that have no label, which would pass for a class."""
        rows = np.flatnonzero(np.diff(self.labels.indptr))
        if len(rows) == len(codes):
            return self, codes

        def reduced() -> tuple[Reduction, np.ndarray]:
            reduction, points = self.reduced()
            return reduction, points[rows]

        parts = self.scaled.subset(rows), reduced, self.labels[rows], self.chances[rows]
        return Task(*parts, self.n_anchors), codes[rows]

    def regression(self, targets: Any, alpha: float, rng: np.random.Generator) -> RBFHash:
        """Regress any targets on anchors that are placed by the labels."""
        reduction, points = self.reduced()
        anchors = find_anchors(points, self.n_anchors, rng, _rarest_labels(self.labels))
        return fit_rbf(self.scaled, reduction, points, anchors, targets, alpha, rng)

    def classifier(self, alpha: float, rng: np.random.Generator) -> RBFHash:
        """A score for each label, still without the codes that those scores blend.

        A regression needs an anchor or two for each class, and the nearest centre needs none. So as
        the classes grow from half of the anchors to all of them, the centres gradually take over.
        """
        reduction, points = self.reduced()
        room = min(self.n_anchors, MAX_SPARSE_CLASSES) if self.scaled.is_sparse else self.n_anchors
        share = float(np.clip(2 * self.labels.shape[1] / room - 1, 0, 1))
        if share < 1:
            fitted = self.regression(self.chances, alpha, rng)
        else:
            fitted = RBFHash(reduction, points[:0].copy(), 1.0, None, None, None)
        guessed = np.mean(np.diff(self.chances.indptr) > np.diff(self.labels.indptr))
        fitted = replace(fitted, ceiling=CERTAIN_SCORE, power=float(2 - GUESS_SOFTENING * guessed))
        if share == 0:
            return fitted
        centers = center_scores(self.scaled, points, self.labels)
        return replace(fitted, centers=centers, center_share=share)


def _rarest_labels(labels: sparse.csr_array) -> np.ndarray:
    """One label for each row, numbered without gaps."""
    order = np.argsort(class_sizes(labels), kind="stable")
    ranks = np.minimum.reduceat(np.argsort(order)[labels.indices], labels.indptr[:-1])
    return np.unique(order[ranks], return_inverse=True)[1]
