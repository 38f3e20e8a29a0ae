"""Fitted hash functions: each maps a block of scaled rows to the values whose signs are the codes.

These classes are stored with every model, so they hold plain arrays and nothing of the fit.
They compute in the dtype of their input; `encode` says why that is float64.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from mgbo_hash._blocks import stack_blocks
from mgbo_hash.estimators.kernels import anchor_weights, nearest_anchors, rbf_features
from mgbo_hash.estimators.reduction import Reduction
from mgbo_hash.estimators.sampling import block_rows
from mgbo_hash.estimators.scaling import Scaler
from mgbo_hash.optimize.result import signs


@dataclass(frozen=True, eq=False)
class LinearHash:
    """``rows @ weights + intercept``."""

    weights: np.ndarray
    intercept: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        values = rows @ self.weights
        values += self.intercept
        return values


@dataclass(frozen=True, eq=False)
class RBFHash:
    """A linear function of Gaussian similarities to anchors.

    For sparse data, ``direct`` adds a linear function of all columns, which hears the rare words
    that no reduction keeps. With ``class_codes`` the sum is a score for each class, and the result
    is a blend of the classes' mean codes.
    """

    reduction: Reduction
    anchors: np.ndarray
    bandwidth: float
    readout: LinearHash
    direct: LinearHash | None
    class_codes: np.ndarray | None

    def __call__(self, rows: Any) -> np.ndarray:
        values = self.readout(rbf_features(self.reduction(rows), self.anchors, self.bandwidth))
        if self.direct is not None:
            values += self.direct(rows)
        if self.class_codes is None:
            return values
        # Squaring silences the many unlikely classes, yet leaves a doubtful row between two codes.
        return np.square(np.maximum(values, 0)) @ self.class_codes


@dataclass(frozen=True, eq=False)
class AnchorHash:
    """A weighted mean of the real-valued codes of a row's nearest anchors."""

    reduction: Reduction
    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    anchor_codes: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        nearest = nearest_anchors(self.reduction(rows), self.anchors, self.n_neighbors)
        return anchor_weights(*nearest, self.bandwidth, len(self.anchors)) @ self.anchor_codes


@dataclass(frozen=True, eq=False)
class EstimatorHash:
    """A user's estimator of ``gain * rows``. Bit j is ``signs[j]`` times its output ``outputs[j]``.

    An output of -1 stands for the constant 1, since a classifier cannot learn a constant bit.
    """

    estimator: Any
    gain: float
    outputs: np.ndarray
    signs: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        values = np.ones((rows.shape[0], len(self.outputs)), np.float32)
        is_learned = self.outputs >= 0
        if is_learned.any():
            predicted = self._predict(estimator_input(rows, self.gain))
            values[:, is_learned] = predicted[:, self.outputs[is_learned]]
        if np.isnan(values).any():
            raise ValueError("The estimator given as hash_function predicted NaN.")
        return values * self.signs

    def _predict(self, rows: Any) -> np.ndarray:
        estimator = self.estimator
        if not is_classifier(estimator):
            return np.asarray(estimator.predict(rows))
        if hasattr(estimator, "decision_function"):
            return np.asarray(estimator.decision_function(rows))
        if not hasattr(estimator, "predict_proba"):
            return np.asarray(estimator.predict(rows)) - 0.5
        chances = estimator.predict_proba(rows)
        if isinstance(chances, list):
            chances = np.column_stack([output[:, 1] for output in chances])
        return chances - 0.5


HashFunction = LinearHash | RBFHash | AnchorHash | EstimatorHash


def encode(
    X: Any, scaler: Scaler, hash_function: HashFunction, n_bits: int, *, as_codes: bool
) -> np.ndarray:
    """The float32 decision values of all rows, or their int8 signs.

    BLAS sums a row's products in an order that depends on the row's place in its block. In float32
    that would flip a bit now and then. In float64 it vanishes when the result is rounded.
    """

    def work(rows: slice) -> np.ndarray:
        values = hash_function(scaler(X[rows], np.float64)).astype(np.float32, copy=False)
        return signs(values) if as_codes else values

    dtype = np.int8 if as_codes else np.float32
    return stack_blocks(work, (X.shape[0], n_bits), dtype, block_rows(X))


def estimator_input(rows: Any, gain: float) -> Any:
    """``gain * rows``; sparse ones with the 32-bit indices that many estimators insist on."""
    if not sparse.issparse(rows):
        return rows * gain
    return sparse.csr_matrix((rows.data * gain, rows.indices, rows.indptr), rows.shape)
