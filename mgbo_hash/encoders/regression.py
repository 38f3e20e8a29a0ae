"""Fitting a linear hash function, or a user's estimator, to target codes."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor

from mgbo_hash._support.checks import check_memory
from mgbo_hash.encoders.ridge import blockwise_ridge, dual_ridge, sparse_ridge
from mgbo_hash.encoders.stored.hash_functions import (
    EstimatorHash,
    LinearHash,
    estimator_input,
)
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.features.scaling import ScaledRows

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


def fit_estimator(
    estimator: Any, scaled: ScaledRows, targets: np.ndarray, rng: np.random.Generator
) -> EstimatorHash:
    """Fit a clone of a user's estimator to those of the (n, n_bits) targets that vary."""
    estimator = clone(estimator)
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    estimator.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})

    varies = (targets != targets[0]).any(axis=0)
    outputs = np.where(varies, varies.cumsum() - 1, -1)
    signs = np.where(varies, 1, targets[0]).astype(np.float32)
    rows = scaled.take(np.arange(len(targets)))
    # Estimators' defaults expect dense columns of about unit variance, or sparse unit rows.
    gain = 1.0
    if not sparse.issparse(rows):
        sum_of_squares = float(np.vdot(rows, rows)) or 1.0
        gain = (rows.size / sum_of_squares) ** 0.5
    if varies.any():
        # One column alone would be taken for a single-output problem.
        learned = np.tile(targets[:, varies], 2 if varies.sum() == 1 else 1)
        estimator = _fit_outputs(estimator, estimator_input(rows, gain), learned)
    return EstimatorHash(estimator, gain, outputs, signs)


def _fit_outputs(estimator: Any, rows: Any, bits: np.ndarray) -> Any:
    """Fit all bits at once if the estimator can, and else a clone for each.

    Only a trial tells: tags miss some that can, such as pipelines, and errors have no set form. An
    error with any other cause comes up again in the fit of a single bit.
    """
    classifies = is_classifier(estimator)
    wanted = (bits > 0).astype(np.int8) if classifies else bits.astype(np.float32)
    with suppress(ValueError, TypeError, IndexError, NotImplementedError, AssertionError):
        fitted = clone(estimator).fit(rows, wanted)
        if np.shape(fitted.predict(rows[:3])) == wanted[:3].shape:
            return fitted
    if not hasattr(estimator, "predict"):  # The wrappers ask for it, and a stack gains it by a fit.
        estimator = clone(estimator).fit(rows, wanted[:, 0])
    one_for_each = MultiOutputClassifier if classifies else MultiOutputRegressor
    return one_for_each(estimator).fit(rows, wanted)
