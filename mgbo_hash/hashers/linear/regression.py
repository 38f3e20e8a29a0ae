"""Fitting a linear hash function to target codes."""

from typing import Any

import numpy as np

from mgbo_hash._support.checks import check_memory
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.linear.ridge import LinearHash, blockwise_ridge, dual_ridge, sparse_ridge

# The ridge at alpha = 1, for rows of about unit length.
LINEAR_RIDGE = 0.5
# Enough rows to place a threshold between the classes.
RATE_ROWS = 8192


def fit_linear(
    scaled: ScaledRows, targets: Any, alpha: float, sample_weight: np.ndarray | None = None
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
