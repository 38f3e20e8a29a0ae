"""Linear hash functions by ridge regression, for each form that the features come in."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.filters import steady_warnings
from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.least_squares import Rows, ridge_regression

# Signs need no more than this from conjugate gradients.
SPARSE_TOLERANCE = 3e-3


def blockwise_ridge(
    features: Rows,
    targets: Rows,
    n_rows: int,
    ridge: float,
    sample_weight: np.ndarray | None = None,
) -> LinearHash:
    """`ridge_regression`, as a hash function."""
    fit = ridge_regression(features, targets, n_rows, ridge, sample_weight)
    weights = np.ascontiguousarray(fit.weights, np.float32)
    return LinearHash(weights, fit.intercept.astype(np.float32))


def plain_ridge(features: np.ndarray, targets: np.ndarray) -> LinearHash:
    """Least squares of (n, r) targets on (n, d) features, with a ridge that only steadies it."""
    return blockwise_ridge(
        features=lambda rows: features[rows],
        targets=lambda rows: targets[rows],
        n_rows=len(features),
        ridge=1e-3,
    )


@steady_warnings
def dual_ridge(
    features: np.ndarray, targets: np.ndarray, ridge: float, sample_weight: np.ndarray | None
) -> LinearHash:
    """For fewer rows than features, where scikit-learn solves the smaller, n x n system."""
    return _as_hash(Ridge(max(ridge, 1e-6)).fit(features, targets, sample_weight))


@steady_warnings
def sparse_ridge(
    features: sparse.csr_array, targets: Any, ridge: float, sample_weight: np.ndarray | None
) -> LinearHash:
    """For sparse features, by scikit-learn's conjugate gradients. Threads share the targets."""
    features = features.astype(np.float64)

    def fit(columns: slice) -> LinearHash:
        wanted = as_dense(targets[:, columns]).astype(np.float64)
        model = Ridge(max(ridge, 1e-6), solver="sparse_cg", tol=SPARSE_TOLERANCE, copy_X=False)
        return _as_hash(model.fit(features, wanted, sample_weight))

    parts = map_blocks(fit, row_blocks(targets.shape[1], 8))
    weights = np.hstack([part.weights for part in parts])
    return LinearHash(weights, np.hstack([part.intercept for part in parts]))


def _as_hash(model: Ridge) -> LinearHash:
    weights = np.ascontiguousarray(np.atleast_2d(model.coef_).T, np.float32)
    return LinearHash(weights, np.atleast_1d(model.intercept_).astype(np.float32))
