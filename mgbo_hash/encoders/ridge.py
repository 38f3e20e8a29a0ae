"""Ridge regression, for features that exist only a block at a time, or are sparse."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.linear_model import Ridge

from mgbo_hash._support.blocks import BLOCK_ROWS, map_blocks, row_blocks, sum_blocks
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.filters import steady_warnings
from mgbo_hash.encoders.stored.hash_functions import LinearHash

Rows = Callable[[Any], Any]

# Blocks are multiplied in float32, so a ridge below this fraction of the trace would fit rounding.
MIN_RELATIVE_RIDGE = 1e-9
# Signs need no more than this from conjugate gradients.
SPARSE_TOLERANCE = 3e-3
# A fit to fewer rows than these is too rough to say which others it explains.
FIRST_ROWS, FIRST_ROWS_PER_FEATURE = 10_000, 5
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
    """Solve the normal equations, summed over blocks in float64, with a free intercept."""
    shift = features(slice(0, n_rows, -(-n_rows // 512))).mean(axis=0)

    def moments(rows: slice) -> tuple[Any, ...]:
        weights = None if sample_weight is None else sample_weight[rows]
        return _moments(features(rows), targets(rows), shift, weights)

    return _solve(sum_blocks(moments, row_blocks(n_rows)), shift, ridge)


def selective_ridge(features: Rows, targets: Rows, order: np.ndarray, ridge: float) -> LinearHash:
    """The same for targets from 0 to 1, but without the rows that earlier ones have explained.

    Rows come in a random ``order``, and each round doubles those seen. Rows that the last round's
    fit predicts well are left out, which saves their products and leaves the fit to the borders
    between classes. A round at most doubles the wrong labels, so they cannot outvote the right.

    On MNIST at 32 bits it saves 18% of the fit's time, and MAP is 0.004 higher.
    """
    shift = features(order[:512]).mean(axis=0)
    first = max(FIRST_ROWS, FIRST_ROWS_PER_FEATURE * len(shift))
    ends = [len(order) >> k for k in range(max(len(order) // first, 1).bit_length())][::-1]

    def unexplained(fitted: LinearHash | None, rows: np.ndarray) -> tuple[Any, ...]:
        block = features(rows)
        wanted = targets(rows)
        if fitted is not None:
            is_kept = np.abs(fitted(block) - wanted).max(axis=1) > EXPLAINED
            block = block[is_kept]
            wanted = wanted[is_kept]
        return _moments(block, wanted, shift)

    def summed(fitted: LinearHash | None, rows: np.ndarray) -> list[Any]:
        # An even number of equal blocks, so that no thread of two waits at the end of a round.
        blocks = np.array_split(rows, 2 * len(row_blocks(len(rows), 2 * BLOCK_ROWS)))
        return sum_blocks(partial(unexplained, fitted), blocks)

    opening, *rounds = np.split(order, ends[:-1])
    totals = summed(None, opening)
    for rows in rounds:
        for total, term in zip(totals, summed(_solve(totals, shift, ridge), rows), strict=True):
            total += term
    return _solve(totals, shift, ridge)


def plain_ridge(features: np.ndarray, targets: np.ndarray) -> LinearHash:
    """Least squares of (n, r) targets on (n, d) features, with a ridge that only steadies it."""
    return blockwise_ridge(
        features=lambda rows: features[rows].copy(),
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


def _moments(
    block: np.ndarray, wanted: Any, shift: np.ndarray, weights: np.ndarray | None = None
) -> tuple[Any, ...]:
    block -= shift  # Features near their mean lose fewer digits in float32 products.
    if weights is not None:
        roots = np.sqrt(weights)
        block *= roots[:, None]
        wanted = wanted * roots[:, None]
        return block.T @ block, (wanted.T @ block).T, roots @ block, roots @ wanted, weights.sum()
    return block.T @ block, (wanted.T @ block).T, block.sum(axis=0), wanted.sum(axis=0), len(block)


def _solve(moments: list[Any], shift: np.ndarray, ridge: float) -> LinearHash:
    gram, cross, sums, target_sums, n_rows = moments
    gram = gram - np.outer(sums, sums / n_rows)
    cross = cross - np.outer(sums, target_sums / n_rows)
    weights = _solve_damped(gram, cross, max(ridge, MIN_RELATIVE_RIDGE * np.trace(gram), 1e-12))
    intercept = target_sums / n_rows - (shift + sums / n_rows) @ weights
    return LinearHash(np.ascontiguousarray(weights, np.float32), intercept.astype(np.float32))


def _solve_damped(gram: np.ndarray, cross: np.ndarray, ridge: float) -> np.ndarray:
    """``(gram + ridge I)^-1 cross``, with more ridge if rounding has left the sum indefinite."""
    while True:
        gram[np.diag_indices_from(gram)] += ridge
        try:
            return linalg.cho_solve(linalg.cho_factor(gram.T), cross)
        except linalg.LinAlgError:
            ridge *= 10
