"""Ridge regression by the normal equations, for features that exist only a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mgbo_hash._support.blocks import row_blocks, sum_blocks

# From some rows, given by a slice or by number, their features or their targets.
Rows = Callable[[Any], Any]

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


class Moments(NamedTuple):
    """Weighted sums over some rows, of features F and targets T. Those of blocks add up."""

    gram: np.ndarray  # F'F
    cross: np.ndarray  # F'T
    feature_sums: np.ndarray
    target_sums: np.ndarray
    total_weight: Any

    @classmethod
    def of(
        cls, features: np.ndarray, targets: Any, sample_weight: np.ndarray | None = None
    ) -> "Moments":
        """From (n, d) features, which it overwrites, dense or sparse targets, and (n,) weights."""
        if sample_weight is None:
            weights = np.ones(len(features), features.dtype)
            gram = features.T @ features
        else:
            weights = sample_weight.astype(features.dtype)
            # In two halves, so that the Gram matrix is a symmetric product, at half the cost.
            roots = np.sqrt(weights)[:, None]
            features *= roots
            gram = features.T @ features
            features *= roots
        # The targets may be large, and are not worth converting to the features' type.
        narrow = np.result_type(targets.dtype, np.float32)
        return cls(
            gram=gram,
            cross=(targets.T @ features.astype(narrow, copy=False)).T,
            feature_sums=features.sum(axis=0),
            target_sums=weights.astype(narrow) @ targets,
            total_weight=weights.sum(),
        )

    def solve(self, ridge: float, shift: np.ndarray) -> LinearFit:
        """The fit with a free intercept, for features from which ``shift`` had been subtracted."""
        mean = self.feature_sums / self.total_weight
        target_mean = self.target_sums / self.total_weight
        scatter = self.gram - np.outer(self.feature_sums, mean)
        cross = self.cross - np.outer(self.feature_sums, target_mean)
        ridge = max(ridge, MIN_RELATIVE_RIDGE * np.trace(scatter), 1e-12)
        weights = _solve_damped(scatter, cross, ridge)
        mean = shift + mean
        return LinearFit(weights, target_mean - mean @ weights, mean, scatter)


def ridge_regression(
    features: Rows,
    targets: Rows,
    n_rows: int,
    ridge: float,
    sample_weight: np.ndarray | None = None,
) -> LinearFit:
    """Minimise ``||targets - features @ weights - intercept||^2 + ridge ||weights||^2``."""
    # Features near their mean lose fewer digits in float32 products.
    shift = features(slice(0, n_rows, -(-n_rows // SHIFT_ROWS))).mean(axis=0)

    def moments(rows: slice) -> Moments:
        weights = None if sample_weight is None else sample_weight[rows]
        return Moments.of(features(rows) - shift, targets(rows), weights)

    return Moments(*sum_blocks(moments, row_blocks(n_rows))).solve(ridge, shift)


def _solve_damped(scatter: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
    """``(scatter + ridge I)^-1 cross``, with more ridge if rounding has left the sum indefinite."""
    while True:
        damped = np.array(scatter, order="F")
        damped[np.diag_indices_from(damped)] += ridge
        try:
            return linalg.cho_solve(linalg.cho_factor(damped, overwrite_a=True), cross)
        except linalg.LinAlgError:
            ridge *= 10
