"""Ridge regression, for features that exist only a block at a time, or are sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.linear_model import Ridge

from mgbo_hash._blocks import map_blocks, row_blocks, sum_blocks
from mgbo_hash.estimators.hash_functions import LinearHash

Rows = Callable[[slice], Any]

# Blocks are multiplied in float32, so a ridge below this share of the trace would fit rounding.
MIN_RELATIVE_RIDGE = 1e-9
# Signs need no more than this from conjugate gradients.
SPARSE_TOLERANCE = 3e-3


def blockwise_ridge(features: Rows, targets: Rows, n_rows: int, ridge: float) -> LinearHash:
    """Solve the normal equations, summed over blocks in float64, with a free intercept."""
    # Features near their mean lose fewer digits in float32 products.
    shift = features(slice(0, n_rows, -(-n_rows // 512))).mean(axis=0)

    def moments(rows: slice) -> tuple[np.ndarray, ...]:
        block, wanted = features(rows), targets(rows)
        block -= shift
        return block.T @ block, (wanted.T @ block).T, block.sum(axis=0), wanted.sum(axis=0)

    gram, cross, sums, target_sums = sum_blocks(moments, row_blocks(n_rows))
    gram -= np.outer(sums, sums / n_rows)
    cross -= np.outer(sums, target_sums / n_rows)
    weights = _solve_damped(gram, cross, max(ridge, MIN_RELATIVE_RIDGE * np.trace(gram), 1e-12))
    intercept = target_sums / n_rows - (shift + sums / n_rows) @ weights
    return LinearHash(np.ascontiguousarray(weights, np.float32), intercept.astype(np.float32))


def sparse_ridge(features: sparse.csr_array, targets: Any, ridge: float) -> LinearHash:
    """Solve by conjugate gradients, a few targets at a time, with a free intercept."""
    features = features.astype(np.float64)

    def fit(columns: slice) -> tuple[np.ndarray, np.ndarray]:
        wanted = targets[:, columns]
        wanted = wanted.toarray() if sparse.issparse(wanted) else wanted
        model = Ridge(max(ridge, 1e-6), solver="sparse_cg", tol=SPARSE_TOLERANCE, copy_X=False)
        model.fit(features, wanted.astype(np.float64))
        return np.atleast_2d(model.coef_).T.astype(np.float32), np.atleast_1d(model.intercept_)

    weights, intercepts = zip(*map_blocks(fit, row_blocks(targets.shape[1], 8)), strict=True)
    weights = np.ascontiguousarray(np.hstack(weights))
    return LinearHash(weights, np.hstack(intercepts).astype(np.float32))


def _solve_damped(gram: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
    """``(gram + ridge I)^-1 cross``, with more ridge if rounding has left the sum indefinite."""
    while True:
        gram[np.diag_indices_from(gram)] += ridge
        try:
            return linalg.cho_solve(linalg.cho_factor(gram), cross)
        except linalg.LinAlgError:
            ridge *= 10
