"""The one place where an `RBFHash` is put together."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.labels.centers import center_scores
from mgbo_hash.encoders.labels.training import Codebook, TrainingSet
from mgbo_hash.encoders.regression import KernelRidge, fit_kernel_ridge, rbf_bandwidth
from mgbo_hash.encoders.stored.hash_functions import LinearHash, RBFHash
from mgbo_hash.encoders.stored.similarities import rbf_features
from mgbo_hash.features.reduction import Dimensions, Reduced
from mgbo_hash.features.sampling import random_rows

RBF_DIMENSIONS = Dimensions(least=64, most=256, fraction=0.9)
# In sparse data each class is a whole solve on all columns, which is affordable up to this many.
MAX_SPARSE_CLASSES = 512
# A label that scores this much is taken as certain, so that it does not drown a row's others.
CERTAIN_SCORE = 0.6
# That matters once the labels outnumber the rows by this factor.
MULTILABEL_EXCESS = 1.02
# Under weights, a row may give an anchor with this many times its weight as the probability, and
# the kernel is up to this many times wider. Together they add 0.015 to the rare classes' MAP.
ANCHOR_ODDS, MAX_WIDENING = 20, 3.0
# A rare class's scores are raised until this quantile of other classes' rows scores this much:
# with no weights, and with. It is judged on this many rows.
CAUTIOUS, WEIGHTED, CALIBRATION_ROWS = (1.0, 0.7), (0.99, 0.45), 8192
# A smaller gain than this is not worth that pass.
MIN_GAIN = 1.2


def fit_rbf_hash(
    data: TrainingSet,
    reduced: Reduced,
    targets: np.ndarray | Codebook,
    n_anchors: int,
    alpha: float,
    rng: np.random.Generator,
) -> RBFHash:
    """Predict (n, n_bits) values; or else a score for each class, to blend a codebook's codes by.

    A regression needs an anchor or two for each class, and the nearest centroid needs none. So as
    the classes grow from half of the anchors to all of them, the centres gradually take over.
    """
    reduction, points = reduced
    if not isinstance(targets, Codebook):
        return RBFHash(reduction, *_regress(data, points, targets, n_anchors, alpha, rng), None)
    room = min(n_anchors, MAX_SPARSE_CLASSES) if data.scaled.is_sparse else n_anchors
    fraction = float(np.clip(2 * data.labels.shape[1] / room - 1, 0, 1))
    ridge = KernelRidge(points[:0].copy())
    if fraction < 1:
        ridge = _regress(data, points, data.probabilities, n_anchors, alpha, rng)
    is_multilabel = data.labels.nnz > MULTILABEL_EXCESS * len(points)
    # Scores are squared to silence unlikely classes, but a guess should keep its doubt.
    guessed = float(np.mean(np.diff(data.probabilities.indptr) > np.diff(data.labels.indptr)))
    return RBFHash(
        reduction,
        *(ridge if is_multilabel or targets.own else _calibrated(ridge, data, points, rng)),
        targets.class_codes,
        ceiling=1.0 if targets.own else CERTAIN_SCORE if is_multilabel else np.inf,
        power=1 if targets.own else 2 - guessed,
        centers=center_scores(data.scaled, points, data.labels) if fraction else None,
        center_share=fraction,
        own=targets.own,
        own_planes=targets.own_planes,
    )


def _regress(
    data: TrainingSet,
    points: np.ndarray,
    targets: Any,
    n_anchors: int,
    alpha: float,
    rng: np.random.Generator,
) -> KernelRidge:
    """Kernel ridge regression, on anchors that are placed by the labels and the weights."""
    rows: np.ndarray | slice = slice(None)
    widening, weights = 1.0, data.sample_weight
    if weights is not None:
        rows = np.flatnonzero(rng.random(len(points)) < ANCHOR_ODDS * weights)
        widening = min(float(weights[weights > 0].min()) ** -0.25, MAX_WIDENING)
    classes = _rarest_labels(data.labels[rows]) if data.labels.nnz else None
    anchors = find_anchors(points[rows], n_anchors, rng, classes)
    kernel = KernelRidge(anchors, widening * rbf_bandwidth(points, anchors, rng))
    return fit_kernel_ridge(data.scaled, points, kernel, targets, alpha, weights, rng)


def _calibrated(
    ridge: KernelRidge, data: TrainingSet, points: np.ndarray, rng: np.random.Generator
) -> KernelRidge:
    """Threshold moving: raise the scores of rare classes, as far as other rows stay clear of them.

    Regression shrinks a rare class's scores on new rows, however far apart it lies. With classes of
    5,000 down to 10 MNIST rows, this raises the MAP of the rarest third by 0.2.
    """
    sizes, (quantile, score) = np.maximum(class_sizes(data.labels), 1), CAUTIOUS
    limits = np.sqrt(sizes.max() / sizes)
    if data.sample_weight is not None:
        weights, (quantile, score) = data.sample_weight @ data.labels / sizes, WEIGHTED
        limits = np.sqrt(np.maximum(weights / weights[weights > 0].min(), 1))
    if (readout := ridge.readout) is None or limits.max() < MIN_GAIN:
        return ridge
    rows = random_rows(len(points), CALIBRATION_ROWS, rng)

    def other_scores(part: slice) -> np.ndarray:
        scores = readout(rbf_features(points[rows[part]], ridge.anchors, ridge.bandwidth))
        if ridge.direct is not None:
            scores += ridge.direct(data.scaled.take(rows[part]))
        return scores * (data.labels[rows[part]].toarray() == 0)

    others = np.quantile(
        np.vstack(map_blocks(other_scores, row_blocks(len(rows), 1024))), quantile, axis=0
    )
    gains = np.clip(score / np.maximum(others, 1e-6), 1, limits).astype(np.float32)
    readouts = (one and LinearHash(one.weights * gains, one.intercept * gains) for one in ridge[2:])
    return KernelRidge(ridge.anchors, ridge.bandwidth, *readouts)


def _rarest_labels(labels: sparse.csr_array) -> np.ndarray:
    """One label for each row, numbered without gaps."""
    order = np.argsort(class_sizes(labels), kind="stable")
    ranks = np.minimum.reduceat(np.argsort(order)[labels.indices], labels.indptr[:-1])
    return np.unique(order[ranks], return_inverse=True)[1]
