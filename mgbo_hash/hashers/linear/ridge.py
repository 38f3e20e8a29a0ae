"""The linear hash function, and its ridge regression for each form that the features come in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import Ridge

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import map_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash._support.containers import as_dense
from mgbo_hash.features.least_squares import Rows, ridge_regression
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.features.scaling import ScaledRows

# Signs need no more than this from conjugate gradients.
SPARSE_TOLERANCE = 3e-3

# The ridge at alpha = 1, for rows of about unit length.
LINEAR_RIDGE = 0.5
# Enough rows to place a threshold between the classes.
RATE_ROWS = 8192


@dataclass(frozen=True, eq=False)
class LinearHash:
    """``rows @ weights + intercept``."""

    weights: np.ndarray
    intercept: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        values = rows @ self.weights
        values += self.intercept
        return values

    def after(self, reduction: Reduction) -> "LinearHash":
        """This function of a plain projection's output, as one of the projection's input."""
        intercept = self.intercept - reduction.offset @ self.weights
        return LinearHash(reduction.components @ self.weights, intercept)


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


def dual_ridge(
    features: np.ndarray, targets: np.ndarray, ridge: float, sample_weight: np.ndarray | None
) -> LinearHash:
    """For fewer rows than features, where scikit-learn solves the smaller, n x n system."""
    model = Ridge(max(ridge, 1e-6)).fit(features, targets, sample_weight)
    weights = np.ascontiguousarray(np.atleast_2d(model.coef_).T, np.float32)
    return LinearHash(weights, np.atleast_1d(model.intercept_).astype(np.float32))


def sparse_ridge(
    features: sparse.csr_array, targets: Matrix, ridge: float, sample_weight: np.ndarray | None
) -> LinearHash:
    """For sparse (n, d) features, by conjugate gradients. Threads share the (n, r) targets.

    scikit-learn's `Ridge` would do the same, but swaps the process's warning filters as it runs,
    so it cannot run on several threads.
    """
    n_rows, width = features.shape
    features = features.astype(np.float64)
    by_column = features.T.tocsr()
    row_weights = np.ones(n_rows) if sample_weight is None else sample_weight.astype(np.float64)
    mean = by_column @ row_weights / row_weights.sum()

    def centered_sums(values: np.ndarray) -> np.ndarray:
        """``C' diag(row_weights) values``, for the centred features C, which would be dense."""
        weighted = row_weights * values
        return by_column @ weighted - mean * weighted.sum()

    def normal_product(weights: np.ndarray) -> np.ndarray:
        return centered_sums(features @ weights - mean @ weights) + max(ridge, 1e-6) * weights

    def fit(column: int) -> tuple[np.ndarray, float]:
        wanted = as_dense(targets[:, [column]]).ravel()
        normal_matrix = LinearOperator((width, width), normal_product, dtype=np.float64)
        weights, _ = cg(normal_matrix, centered_sums(wanted), rtol=SPARSE_TOLERANCE)
        return weights.astype(np.float32), np.average(wanted, weights=row_weights) - mean @ weights

    weights, intercepts = zip(*map_blocks(fit, range(targets.shape[1])), strict=True)
    return LinearHash(np.column_stack(weights), np.array(intercepts, np.float32))


def fit_linear(
    scaled: ScaledRows, targets: Matrix, alpha: float, sample_weight: np.ndarray | None = None
) -> LinearHash:
    """Ridge regression of dense or sparse (n, r) targets on all columns."""
    n_rows, width = scaled.X.shape
    ridge = alpha * LINEAR_RIDGE
    if scaled.is_sparse:
        rows = scaled.block(slice(None))
        check_memory(
            8 * rows.shape[1] * targets.shape[1],
            f"Weights for {rows.shape[1]:,} columns",
            "Lower n_bits, or use fewer features.",
        )
        return sparse_ridge(rows, targets, ridge, sample_weight)
    check_memory(
        32 * width * min(n_rows, width),
        f"A linear hash function of {width:,} dense columns",
        "Use hash_function='rbf', or reduce the features first.",
    )
    if n_rows < width:
        return dual_ridge(scaled.block(slice(None), np.float64), targets, ridge, sample_weight)
    return blockwise_ridge(
        features=scaled.block,
        targets=lambda rows: targets[rows].astype(np.float32),
        n_rows=n_rows,
        ridge=ridge,
        sample_weight=sample_weight,
    )


def match_bit_rates(
    linear: LinearHash, scaled: ScaledRows, targets: np.ndarray, rng: np.random.Generator
) -> LinearHash:
    """Shift each bit so that it is +1 as often as it is in the (n, n_bits) targets.

    Least squares alone can give every row the code of a class that far outnumbers the others.
    """
    rows = random_rows(len(targets), RATE_ROWS, rng)
    values = np.sort(linear(scaled.take(rows)), axis=0)
    n_negative = (targets[rows] < 0).sum(axis=0)
    bits = np.arange(targets.shape[1])
    below = values[np.maximum(n_negative - 1, 0), bits]
    above = values[np.minimum(n_negative, len(rows) - 1), bits]
    # A threshold on top of equal values would leave their sign to rounding.
    thresholds = np.minimum((below + above) / 2, above - np.float32(1e-5))
    is_mixed = (n_negative > 0) & (n_negative < len(rows))
    return LinearHash(linear.weights, linear.intercept - thresholds * is_mixed)
