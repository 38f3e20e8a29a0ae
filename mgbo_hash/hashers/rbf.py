"""The RBF hash function: kernel ridge regression on Gaussian similarities to anchors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash.features.nearest import negative_distances
from mgbo_hash.features.reduction import Dimensions, Reduction
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.hashers.anchors.placement import find_anchors, typical
from mgbo_hash.hashers.linear.ridge import LinearHash, blockwise_ridge, fit_linear
from mgbo_hash.hashers.records import TrainingRows

# The principal components in which the similarities are measured.
RBF_DIMENSIONS = Dimensions(least=64, most=256, fraction=0.9)
# The ridge at alpha = 1. It is small because the similarities are.
RBF_RIDGE = 0.005
# The widest kernel, as a fraction of the typical squared distance from rows to anchors.
MAX_BANDWIDTH = 0.4
# Enough rows to measure that distance.
BANDWIDTH_ROWS = 1000
# The classes' scores that are held at a time.
BLOCK_SCORES = 2**21
# The centres that have a say in a row's code. This is part of the stored format.
NEAREST_CENTERS = 4
# So is the decision value of a text that shares no word with any centre.
NO_KNOWN_WORD = -1e-30


@dataclass(frozen=True, eq=False)
class RBFHash:
    """A linear function of Gaussian similarities to anchors.

    For sparse data, ``direct`` adds a linear function of all columns, which hears the rare words
    that no reduction keeps. With ``class_codes`` the sum is a score for each class, and the result
    is a blend of the classes' codes. The classes' nearest ``centers`` may have a share in that
    blend, and the row's ``own`` description may add to it.
    """

    reduction: Reduction
    anchors: np.ndarray
    bandwidth: float
    readout: LinearHash | None
    direct: LinearHash | None
    class_codes: np.ndarray | None
    ceiling: float = np.inf
    power: float = 2
    centers: LinearHash | None = None
    center_share: float = 0.0
    own: Reduction | None = None
    own_planes: LinearHash | None = None

    def __call__(self, rows: Any) -> np.ndarray:
        points = self.reduction(rows)
        if self.class_codes is None:
            return self.regress(rows, points)
        blocks = row_blocks(len(points), BLOCK_SCORES // len(self.class_codes))
        return np.vstack([self._blend(rows[block], points[block]) for block in blocks])

    def regress(self, rows: Matrix, points: np.ndarray) -> np.ndarray:
        """The regression's output for some scaled rows, and their reduced points."""
        if self.readout is None:
            return np.zeros((len(points), 1))
        values = self.readout(rbf_features(points, self.anchors, self.bandwidth))
        if self.direct is not None:
            values += self.direct(rows)
        return values

    @property
    def has_word_centers(self) -> bool:
        """Whether the centres are sparse rows, and not reduced points."""
        return self.centers is not None and sparse.issparse(self.centers.weights)

    def _blend(self, rows: Matrix, points: np.ndarray) -> np.ndarray:
        # A power silences the many unlikely classes, yet leaves a doubtful row between two codes.
        weights = self.regress(rows, points).clip(0, self.ceiling) ** self.power
        if self.centers is not None:
            leads = self._leads(self.centers, rows, points)
            weights = _summing_to(weights, 1 - self.center_share)
            weights = weights + _summing_to(leads, self.center_share)
        values = weights @ self.class_codes
        if self.own is not None and self.own_planes is not None:
            values += self.own_planes(self.own(points))
        if self.has_word_centers:
            values[~leads.any(axis=1)] = NO_KNOWN_WORD
        return values

    def _leads(self, centers: LinearHash, rows: Matrix, points: np.ndarray) -> np.ndarray:
        """Each of the nearest centres weighs the square of its lead over the next nearest."""
        if self.has_word_centers:
            scores = (rows @ centers.weights).toarray() + centers.intercept
        else:
            scores = centers(points)
        rank = max(scores.shape[1] - 1 - NEAREST_CENTERS, 0)
        leads = np.maximum(scores - np.partition(scores, rank)[:, rank, None], 0)
        return np.square(leads, out=leads)


def _summing_to(weights: np.ndarray, total: float) -> np.ndarray:
    sums = weights.sum(axis=1, keepdims=True)
    return weights * (total / np.maximum(np.where(sums > 0, sums, 1), 1e-100))


def rbf_features(points: np.ndarray, anchors: np.ndarray, bandwidth: float) -> np.ndarray:
    """``exp(-||point - anchor||^2 / bandwidth)`` for (n, d) points and (m, d) anchors."""
    exponents = negative_distances(points, anchors, bandwidth)
    # Below this, products of two features are subnormal numbers, which are very slow.
    return np.exp(exponents.clip(-30, 0, out=exponents), out=exponents)


def fit_rbf_hash(
    rows: TrainingRows,
    targets: Matrix,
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
    anchors = find_anchors(points, n_anchors, rng, classes)
    bandwidth = rbf_bandwidth(points, anchors, rng)
    direct = fit_linear(scaled, targets, alpha, rows.sample_weight) if scaled.is_sparse else None

    def features(block: Any) -> np.ndarray:
        return rbf_features(points[block], anchors, bandwidth)

    def residuals(block: Any) -> Matrix:
        wanted = targets[block].astype(np.float32)
        return wanted if direct is None else wanted - direct(scaled.block(block))

    ridge = alpha * RBF_RIDGE
    readout = blockwise_ridge(features, residuals, len(rows), ridge, rows.sample_weight)
    return RBFHash(reduction, anchors, bandwidth, readout, direct, class_codes=None)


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
