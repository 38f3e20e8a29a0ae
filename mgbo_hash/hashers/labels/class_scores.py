"""An `RBFHash` that scores each class, and blends the classes' codes by those scores."""

from dataclasses import replace

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.labels import class_sizes, labels_per_row
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.labels.centers import center_scores
from mgbo_hash.hashers.labels.training import Codebook, TrainingSet
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.rbf import RBFHash, fit_rbf_hash

# In sparse data each class is a whole solve on all columns, which is affordable up to this many.
MAX_SPARSE_CLASSES = 512
# Labels count as multilabel once they outnumber the rows by this factor.
MULTILABEL_EXCESS = 1.02
# A label that scores this much is then taken as certain, so that it does not drown a row's others.
CERTAIN_SCORE = 0.6

# A rare class's scores are raised until the best row of another class scores this much.
CAUTIOUS_SCORE = 0.7
# Class weights ask for more: this quantile of the other classes' rows may reach the next score.
WEIGHTED_QUANTILE = 0.99
WEIGHTED_SCORE = 0.45
# Enough rows to find that quantile.
CALIBRATION_ROWS = 8192
# If no class may be raised by this factor, the pass over those rows is not worth its time.
MIN_GAIN = 1.2


def fit_class_hash(
    data: TrainingSet, codebook: Codebook, *, n_anchors: int, alpha: float, rng: np.random.Generator
) -> RBFHash:
    """Learn to score the classes, by kernel ridge regression and by the nearest class centres."""
    center_share = _center_share(data, n_anchors)
    if center_share < 1:
        scorer = fit_rbf_hash(
            data.rows,
            data.probabilities,
            n_anchors=n_anchors,
            alpha=alpha,
            rng=rng,
            classes=data.rarest_labels(),
        )
    else:
        no_anchors = data.points[:0].copy()
        reduction = data.rows.reduced.reduction
        scorer = RBFHash(reduction, no_anchors, 1.0, readout=None, direct=None, class_codes=None)

    # A square silences the unlikely classes. But guessed labels are rightly spread over several.
    is_guessed = labels_per_row(data.probabilities) > labels_per_row(data.labels)
    power = 2 - float(is_guessed.mean())
    ceiling = np.inf
    if codebook.own is not None:
        ceiling = 1.0
        power = 1.0
    elif data.labels.nnz > MULTILABEL_EXCESS * len(data.rows):
        ceiling = CERTAIN_SCORE
    else:
        scorer = _calibrated(scorer, data, rng)
    centers = center_scores(data.rows.scaled, data.points, data.labels) if center_share else None
    return replace(
        scorer,
        class_codes=codebook.class_codes,
        ceiling=ceiling,
        power=power,
        centers=centers,
        center_share=center_share,
        own=codebook.own,
        own_planes=codebook.own_planes,
    )


def _center_share(data: TrainingSet, n_anchors: int) -> float:
    """The say of the class centres in a code, from 0 to 1.

    A regression needs an anchor or two for each class, and the nearest centre needs none. So as
    the classes grow from half of the anchors to all of them, the centres gradually take over.
    """
    capacity = min(n_anchors, MAX_SPARSE_CLASSES) if data.rows.scaled.is_sparse else n_anchors
    n_classes = data.labels.shape[1]
    return float(np.clip(2 * n_classes / capacity - 1, 0, 1))


def _calibrated(scorer: RBFHash, data: TrainingSet, rng: np.random.Generator) -> RBFHash:
    """Threshold moving: raise the scores of rare classes, as far as other rows stay clear of them.

    Regression shrinks a rare class's scores on new rows, however far apart that class lies.
    """
    max_gains = _max_gains(data)
    if scorer.readout is None or max_gains.max() < MIN_GAIN:
        return scorer
    sample = random_rows(len(data.rows), CALIBRATION_ROWS, rng)

    def scores_for_other_classes(block: slice) -> np.ndarray:
        rows = sample[block]
        scaled = None if scorer.direct is None else data.rows.scaled.take(rows)
        is_other_class = data.labels[rows].toarray() == 0
        return scorer.regress(scaled, data.points[rows]) * is_other_class

    scores = np.vstack(map_blocks(scores_for_other_classes, row_blocks(len(sample), 1024)))
    if data.rows.sample_weight is None:
        gains = CAUTIOUS_SCORE / np.maximum(scores.max(axis=0), 1e-6)
    else:
        gains = WEIGHTED_SCORE / np.maximum(np.quantile(scores, WEIGHTED_QUANTILE, axis=0), 1e-6)
    gains = np.clip(gains, 1, max_gains).astype(np.float32)

    def raised(linear: LinearHash) -> LinearHash:
        return LinearHash(linear.weights * gains, linear.intercept * gains)

    direct = None if scorer.direct is None else raised(scorer.direct)
    return replace(scorer, readout=raised(scorer.readout), direct=direct)


def _max_gains(data: TrainingSet) -> np.ndarray:
    """How far each class may be raised: the root of how much rarer, or heavier, it is."""
    sizes = np.maximum(class_sizes(data.labels), 1)
    if data.rows.sample_weight is None:
        return np.sqrt(sizes.max() / sizes)
    weights = data.rows.sample_weight @ data.labels / sizes
    return np.sqrt(np.maximum(weights / weights[weights > 0].min(), 1))
