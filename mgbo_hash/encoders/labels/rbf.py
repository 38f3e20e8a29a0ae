"""The one place where an `RBFHash` is put together."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.labels.centers import center_scores
from mgbo_hash.encoders.labels.training import Codebook, TrainingSet
from mgbo_hash.encoders.regression import KernelRidge, fit_kernel_ridge
from mgbo_hash.encoders.stored.hash_functions import RBFHash
from mgbo_hash.features.reduction import Dimensions, Reduced

RBF_DIMENSIONS = Dimensions(least=64, most=256, fraction=0.9)
# In sparse data each class is a whole solve on all columns, which is affordable up to this many.
MAX_SPARSE_CLASSES = 512
# A label that scores this much is taken as certain, so that one label does not drown a row's
# others.
CERTAIN_SCORE = 0.6
# Scores are squared. A guess should keep its doubt, so if all are guessed the power is this less.
GUESS_SOFTENING = 0.8


def fit_rbf_hash(
    data: TrainingSet,
    reduced: Reduced,
    targets: np.ndarray | Codebook,
    n_anchors: int,
    alpha: float,
    rng: np.random.Generator,
) -> RBFHash:
    """Predict (n, n_bits) bits; or else a score for each class, to blend a codebook's codes by.

    A regression needs an anchor or two for each class, and the nearest centroid needs none.
    So as the classes grow from half of the anchors to all of them, the centres gradually take over.
    """
    reduction, points = reduced

    def regress(wanted: Any) -> KernelRidge:
        anchors = find_anchors(
            points, n_anchors, rng, _rarest_labels(data.labels) if data.labels.nnz else None
        )
        return fit_kernel_ridge(data.scaled, points, anchors, wanted, alpha, rng)

    if not isinstance(targets, Codebook):
        return RBFHash(reduction, *regress(targets), None)
    room = min(n_anchors, MAX_SPARSE_CLASSES) if data.scaled.is_sparse else n_anchors
    fraction = float(np.clip(2 * data.labels.shape[1] / room - 1, 0, 1))
    guessed = np.mean(np.diff(data.probabilities.indptr) > np.diff(data.labels.indptr))
    return RBFHash(
        reduction,
        *(regress(data.probabilities) if fraction < 1 else KernelRidge(points[:0].copy())),
        targets.class_codes,
        ceiling=1.0 if targets.own else CERTAIN_SCORE,
        power=1 if targets.own else float(2 - GUESS_SOFTENING * guessed),
        centers=center_scores(data.scaled, points, data.labels) if fraction else None,
        center_share=fraction,
        own=targets.own,
        own_planes=targets.own_planes,
    )


def _rarest_labels(labels: sparse.csr_array) -> np.ndarray:
    """One label for each row, numbered without gaps."""
    order = np.argsort(class_sizes(labels), kind="stable")
    ranks = np.minimum.reduceat(np.argsort(order)[labels.indices], labels.indptr[:-1])
    return np.unique(order[ranks], return_inverse=True)[1]
