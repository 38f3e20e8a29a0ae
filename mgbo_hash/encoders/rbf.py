"""Fitting an `RBFHash`: kernel ridge regression on Gaussian similarities to anchors."""

from typing import Any

import numpy as np

from mgbo_hash.encoders.anchors import find_anchors, typical
from mgbo_hash.encoders.regression import fit_linear
from mgbo_hash.encoders.ridge import blockwise_ridge
from mgbo_hash.encoders.stored.hash_functions import RBFHash
from mgbo_hash.encoders.stored.similarities import rbf_features
from mgbo_hash.encoders.training import TrainingRows
from mgbo_hash.features.nearest import negative_distances
from mgbo_hash.features.reduction import Dimensions
from mgbo_hash.features.sampling import distinct_rows, random_rows

# The principal components in which the similarities are measured.
RBF_DIMENSIONS = Dimensions(least=64, most=256, fraction=0.9)
# The ridge at alpha = 1. It is small because the similarities are.
RBF_RIDGE = 0.005
# The widest kernel, as a fraction of the typical squared distance from rows to anchors.
MAX_BANDWIDTH = 0.4
# Enough rows to measure that distance.
BANDWIDTH_ROWS = 1000
# Rows of under a twentieth of the greatest weight are thinned out before anchors are placed.
ANCHOR_ODDS = 20
# Heavy rows are few, and so far apart. The kernel is widened for them, by at most this factor.
MAX_WIDENING = 3.0


def fit_rbf_hash(
    rows: TrainingRows,
    targets: Any,
    *,
    n_anchors: int,
    alpha: float,
    rng: np.random.Generator,
    classes: np.ndarray | None = None,
) -> RBFHash:
    """Regress dense or sparse (n, r) targets on the rows' similarities to anchors.

    Given the rows' (n,) ``classes``, each class gets anchors of its own. For sparse X, a linear
    regression on all columns comes first, and the kernel fits what that leaves.
    """
    reduction, points = rows.reduced
    scaled = rows.scaled
    anchors, bandwidth = _choose_kernel(rows, n_anchors, classes, rng)
    direct = fit_linear(scaled, targets, alpha, rows.sample_weight) if scaled.is_sparse else None

    def features(block: Any) -> np.ndarray:
        return rbf_features(points[block], anchors, bandwidth)

    def residuals(block: Any) -> Any:
        wanted = targets[block].astype(np.float32)
        return wanted if direct is None else wanted - direct(scaled.block(block))

    ridge = alpha * RBF_RIDGE
    readout = blockwise_ridge(features, residuals, len(rows), ridge, rows.sample_weight)
    return RBFHash(reduction, anchors, bandwidth, readout, direct, class_codes=None)


def _choose_kernel(
    rows: TrainingRows, n_anchors: int, classes: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The (m, d) anchors and the bandwidth, both of which favour heavy rows."""
    points = rows.reduced.points
    weights = rows.sample_weight
    candidates: np.ndarray | slice = slice(None)
    widening = 1.0
    if weights is not None:
        candidates = np.flatnonzero(rng.random(len(points)) < ANCHOR_ODDS * weights)
        least_weight = float(weights[weights > 0].min())
        widening = min(least_weight**-0.25, MAX_WIDENING)
    if classes is not None:
        _, classes = np.unique(classes[candidates], return_inverse=True)
    anchors = find_anchors(points[candidates], n_anchors, rng, classes)
    return anchors, widening * rbf_bandwidth(points, anchors, rng)


def rbf_bandwidth(points: np.ndarray, anchors: np.ndarray, rng: np.random.Generator) -> float:
    """A squared width between that of the (n, d) points and the spacing of the (m, d) anchors.

    In many dimensions the two are close. In few, a kernel as wide as the data misses the detail.
    """
    sample = points[random_rows(len(points), BANDWIDTH_ROWS, rng)]
    sample = sample[distinct_rows(sample, rng)[0]]
    squared_distances = -negative_distances(sample, anchors)
    overall = max(typical(squared_distances), 1e-6)
    second = min(1, len(anchors) - 1)  # The nearest anchor may be the row itself.
    to_second = np.partition(squared_distances, second, axis=1)[:, second]
    spacing = max(typical(to_second), 1e-6)
    return min(MAX_BANDWIDTH * overall, (spacing * overall) ** 0.5)
