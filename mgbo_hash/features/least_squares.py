"""Ridge regression by the normal equations, for features that exist only a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import row_blocks, sum_blocks

# From a slice of the rows, their features or their targets.
Rows = Callable[[slice], Any]

# Products may be in float32, so a ridge below this fraction of the trace would fit their rounding.
MIN_RELATIVE_RIDGE = 1e-9
# Enough rows to find about the features' mean.
SHIFT_ROWS = 512


class LinearFit(NamedTuple):
    """The map ``features @ weights + intercept``, and the moments of the features."""

    weights: np.ndarray  # (d, r)
    intercept: np.ndarray  # (r,)
    feature_mean: np.ndarray  # (d,)
    feature_scatter: np.ndarray  # (d, d), around that mean

    @property
    def target_mean(self) -> np.ndarray:
        """What the map makes of the features' mean."""
        return self.feature_mean @ self.weights + self.intercept


def ridge_regression(
    features: Rows,
    targets: Rows,
    n_rows: int,
    ridge: float,
    sample_weight: np.ndarray | None = None,
) -> LinearFit:
    """Minimise ``||targets - features @ weights - intercept||^2 + ridge ||weights||^2``.

    The (n, d) features are dense, and the (n, r) targets may be sparse.
    """
    # Features near their mean lose fewer digits in float32 products.
    shift = features(slice(0, n_rows, -(-n_rows // SHIFT_ROWS))).mean(axis=0)

    def moments(rows: slice) -> tuple[Any, ...]:
        weights = None if sample_weight is None else sample_weight[rows]
        return _moments(features(rows) - shift, targets(rows), weights)

    gram, cross, feature_sums, target_sums, total = sum_blocks(moments, row_blocks(n_rows))
    feature_mean = feature_sums / total
    target_mean = target_sums / total
    gram -= np.outer(feature_sums, feature_mean)
    cross -= np.outer(feature_sums, target_mean)
    weights = _solve_damped(gram, cross, max(ridge, MIN_RELATIVE_RIDGE * np.trace(gram), 1e-12))
    feature_mean += shift
    return LinearFit(weights, target_mean - feature_mean @ weights, feature_mean, gram)


def _moments(features: np.ndarray, targets: Matrix, weights: np.ndarray | None) -> tuple[Any, ...]:
    """A block's weighted ``F'F``, ``F'T``, sums of F and of T, and weight. It overwrites F."""
    if weights is None:
        weights = np.ones(len(features), np.float32)
        gram = features.T @ features
    else:
        # In two halves, so that the Gram matrix is a symmetric product, at half the cost.
        roots = np.sqrt(weights, dtype=features.dtype)[:, None]
        features *= roots
        gram = features.T @ features
        features *= roots
    # The targets may be large, and are not worth converting to the features' type.
    dtype = np.result_type(targets.dtype, np.float32)
    cross = (targets.T @ features.astype(dtype, copy=False)).T
    total = weights.sum(dtype=np.float64)
    return gram, cross, features.sum(axis=0), weights.astype(dtype) @ targets, total


def _solve_damped(scatter: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
    """``(scatter + ridge I)^-1 cross``, with more ridge if rounding has left the sum indefinite."""
    while True:
        damped = np.array(scatter, order="F")
        damped[np.diag_indices_from(damped)] += ridge
        try:
            return linalg.cho_solve(linalg.cho_factor(damped, overwrite_a=True), cross)
        except linalg.LinAlgError:
            ridge *= 10
