"""Fitting hash functions that regress target codes on the rows."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.linear_model import Ridge
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor

from mgbo_hash._support.checks import check_memory
from mgbo_hash._support.filters import steady_warnings
from mgbo_hash.encoders.anchors import typical
from mgbo_hash.encoders.ridge import blockwise_ridge, selective_ridge, sparse_ridge
from mgbo_hash.encoders.stored.hash_functions import (
    EstimatorHash,
    LinearHash,
    estimator_input,
)
from mgbo_hash.encoders.stored.similarities import rbf_features
from mgbo_hash.features.nearest import negative_distances
from mgbo_hash.features.sampling import distinct_rows, random_rows
from mgbo_hash.features.scaling import ScaledRows

# The ridge at alpha = 1: for rows of about unit length, and for similarities from 0 to 1.
LINEAR_RIDGE, RBF_RIDGE = 0.5, 0.005
# The widest kernel, as a fraction of the typical squared distance from rows to anchors.
MAX_BANDWIDTH = 0.4
# Enough rows to place a threshold between the classes.
RATE_ROWS = 8192


class KernelRidge(NamedTuple):
    """The fields of `RBFHash` that a regression fills."""

    anchors: np.ndarray
    bandwidth: float = 1.0
    readout: LinearHash | None = None
    direct: LinearHash | None = None


def fit_linear(
    scaled: ScaledRows, targets: Any, alpha: float, sample_weight: np.ndarray | None = None
) -> LinearHash:
    """Ridge regression on all columns."""
    n, width = scaled.X.shape
    if scaled.is_sparse:
        rows = scaled.block(slice(None))
        check_memory(
            8 * rows.shape[1] * targets.shape[1],
            f"Weights for {rows.shape[1]:,} columns",
            "Lower n_bits, or use fewer features.",
        )
        return sparse_ridge(rows, targets, alpha * LINEAR_RIDGE, sample_weight)
    check_memory(
        32 * width * min(n, width),
        f"A linear hash function of {width:,} dense columns",
        "Use hash_function='rbf', or reduce the features first.",
    )
    if n < width:  # scikit-learn then solves the smaller, n x n system.
        with steady_warnings:
            model = Ridge(max(alpha * LINEAR_RIDGE, 1e-6)).fit(
                scaled.block(slice(None), np.float64), targets, sample_weight
            )
        weights = np.ascontiguousarray(np.atleast_2d(model.coef_).T, np.float32)
        return LinearHash(weights, np.atleast_1d(model.intercept_).astype(np.float32))
    return blockwise_ridge(
        scaled.block,
        lambda rows: targets[rows].astype(np.float32),
        n,
        alpha * LINEAR_RIDGE,
        sample_weight,
    )


def match_bit_rates(
    linear: LinearHash, scaled: ScaledRows, targets: np.ndarray, rng: np.random.Generator
) -> LinearHash:
    """Shift each bit so that it is +1 as often as its target is.

    Least squares alone can give every row the code of a class that far outnumbers the others.
    """
    rows = random_rows(len(targets), RATE_ROWS, rng)
    values = np.sort(linear(scaled.take(rows)), axis=0)
    n_negative, bits = (targets[rows] < 0).sum(axis=0), np.arange(targets.shape[1])
    below, above = (values[np.clip(n_negative - k, 0, len(rows) - 1), bits] for k in (1, 0))
    # A threshold on top of equal values would leave their sign to rounding.
    thresholds = np.minimum((below + above) / 2, above - np.float32(1e-5))
    is_mixed = (n_negative > 0) & (n_negative < len(rows))
    return LinearHash(linear.weights, linear.intercept - thresholds * is_mixed)


def fit_kernel_ridge(
    scaled: ScaledRows,
    points: np.ndarray,
    kernel: KernelRidge,
    targets: Any,
    alpha: float,
    sample_weight: np.ndarray | None,
    rng: np.random.Generator,
) -> KernelRidge:
    """Ridge regression on similarities to anchors; for sparse X, of what a linear fit leaves.

    Points are (n, d) and the kernel's anchors (m, d). The n rows of targets are dense bits, or
    sparse labels.
    """
    anchors, bandwidth, *_ = kernel
    direct = fit_linear(scaled, targets, alpha, sample_weight) if scaled.is_sparse else None

    def unexplained(rows: Any) -> Any:
        wanted = targets[rows].astype(np.float32)
        return wanted if direct is None else wanted - direct(scaled.block(rows))

    def features(rows: Any) -> np.ndarray:
        return rbf_features(points[rows], anchors, bandwidth)

    if sparse.issparse(targets) and direct is None and sample_weight is None:
        order = rng.permutation(len(points))
        readout = selective_ridge(features, unexplained, order, alpha * RBF_RIDGE)
    else:
        readout = blockwise_ridge(
            features, unexplained, len(points), alpha * RBF_RIDGE, sample_weight
        )
    return KernelRidge(anchors, bandwidth, readout, direct)


def rbf_bandwidth(points: np.ndarray, anchors: np.ndarray, rng: np.random.Generator) -> float:
    """A squared width between that of the data and the spacing of the anchors.

    In many dimensions the two are close. In few, a kernel as wide as the data misses the detail.
    """
    sample = points[random_rows(len(points), 1000, rng)]
    squared = -negative_distances(sample[distinct_rows(sample, rng)[0]], anchors)
    overall = max(typical(squared), 1e-6)
    second = min(1, len(anchors) - 1)  # The nearest anchor may be the row itself.
    spacing = max(typical(np.partition(squared, second, axis=1)[:, second]), 1e-6)
    return min(MAX_BANDWIDTH * overall, (spacing * overall) ** 0.5)


def fit_estimator(
    estimator: Any, scaled: ScaledRows, targets: np.ndarray, rng: np.random.Generator
) -> EstimatorHash:
    """Fit a clone of a user's estimator to the bits that vary."""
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
    gain = 1.0 if sparse.issparse(rows) else (rows.size / (float(np.vdot(rows, rows)) or 1)) ** 0.5
    if varies.any():
        # One column alone would be taken for a single-output problem.
        learned = np.tile(targets[:, varies], 2 if varies.sum() == 1 else 1)
        with steady_warnings:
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
