"""Linear hash functions by ridge regression, for each form that the features come in."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from mgbo_hash._support.blocks import BLOCK_ROWS, map_blocks, row_blocks, sum_blocks
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.filters import steady_warnings
from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.least_squares import SHIFT_ROWS, LinearFit, Moments, Rows, ridge_regression

# Signs need no more than this from conjugate gradients.
SPARSE_TOLERANCE = 3e-3
# A fit to fewer rows than this is too rough to say which others it explains.
FIRST_ROWS = 10_000
# So is a fit to fewer rows than this for each feature.
FIRST_ROWS_PER_FEATURE = 5
# A row is explained if no prediction is further than this from its target. At 0.3 a fit is
# a tenth quicker, but loses up to three points of MAP where the labels confuse pairs of classes.
EXPLAINED = 0.2


def blockwise_ridge(
    features: Rows,
    targets: Rows,
    n_rows: int,
    ridge: float,
    sample_weight: np.ndarray | None = None,
) -> LinearHash:
    """`ridge_regression`, as a hash function."""
    return _in_float32(ridge_regression(features, targets, n_rows, ridge, sample_weight))


def selective_ridge(features: Rows, targets: Rows, order: np.ndarray, ridge: float) -> LinearHash:
    """The same for targets from 0 to 1, but without the rows that earlier ones have explained.

    Rows come in a random ``order``, and each round doubles those seen. Rows that the last round's
    fit predicts well are left out, which saves their products and leaves the fit to the borders
    between classes. A round at most doubles the wrong labels, so they cannot outvote the right.
    """
    shift = features(order[:SHIFT_ROWS]).mean(axis=0)
    min_first_rows = max(FIRST_ROWS, FIRST_ROWS_PER_FEATURE * len(shift))
    rounds = [order]
    while len(rounds[0]) >= 2 * min_first_rows:
        rounds[:1] = np.split(rounds[0], [len(rounds[0]) // 2])

    def of_unexplained(fitted: LinearHash | None, rows: np.ndarray) -> Moments:
        block = features(rows)
        wanted = targets(rows)
        if fitted is not None:
            is_kept = np.abs(fitted(block) - wanted).max(axis=1) > EXPLAINED
            block = block[is_kept]
            wanted = wanted[is_kept]
        block -= shift
        return Moments.of(block, wanted)

    def of_round(fitted: LinearHash | None, rows: np.ndarray) -> Moments:
        # An even number of equal blocks, so that no thread of two waits at the end of a round.
        blocks = np.array_split(rows, 2 * len(row_blocks(len(rows), 2 * BLOCK_ROWS)))
        return Moments(*sum_blocks(partial(of_unexplained, fitted), blocks))

    totals = of_round(None, rounds[0])
    for rows in rounds[1:]:
        fitted = _in_float32(totals.solve(ridge, shift))
        for total, term in zip(totals, of_round(fitted, rows), strict=True):
            total += term
    return _in_float32(totals.solve(ridge, shift))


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


def _in_float32(fit: LinearFit) -> LinearHash:
    weights = np.ascontiguousarray(fit.weights, np.float32)
    return LinearHash(weights, fit.intercept.astype(np.float32))
