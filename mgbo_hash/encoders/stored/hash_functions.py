"""Fitted hash functions: each maps a block of scaled rows to the values whose signs are the codes.

These classes are stored with every model, so they hold plain arrays and nothing of the fit.
They compute in the dtype of their input; `encode` says why that is float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks, stack_blocks
from mgbo_hash._support.storage import stored
from mgbo_hash.encoders.stored.similarities import anchor_weights, rbf_features
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.optimize.result import signs

# The classes' scores that are held at a time.
BLOCK_SCORES = 2**21
# The centres that have a say in a row's code. This is part of the stored format.
NEAREST_CENTERS = 4


@stored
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


@stored
@dataclass(frozen=True, eq=False)
class RBFHash:
    """A linear function of Gaussian similarities to anchors.

    For sparse data, ``direct`` adds a linear function of all columns, which hears the rare words
    that no reduction keeps. With ``class_codes`` the sum is a score for each class, and the result
    is a blend of the classes' codes. The classes' nearest ``centers`` may have a share in that
    blend, and the row's ``own`` description may add to it.
    """

    reduction: Reduction
    anchors: np.ndarray
    bandwidth: float
    readout: LinearHash | None
    direct: LinearHash | None
    class_codes: np.ndarray | None
    # Models of format 1 lack these, and read the defaults.
    ceiling: float = np.inf
    power: float = 2
    centers: LinearHash | None = None
    center_share: float = 0.0
    own: Reduction | None = None
    own_planes: LinearHash | None = None

    def __call__(self, rows: Any) -> np.ndarray:
        points = self.reduction(rows)
        if self.class_codes is None:
            return self.regress(rows, points)
        blends = []
        for block in row_blocks(len(points), BLOCK_SCORES // len(self.class_codes)):
            blends.append(self._class_weights(rows[block], points[block]) @ self.class_codes)
        values = np.vstack(blends)
        if self.own is not None and self.own_planes is not None:
            values += self.own_planes(self.own(points))
        return values

    def regress(self, rows: Any, points: np.ndarray) -> np.ndarray:
        """The regression's output for some scaled rows, and their reduced points."""
        if self.readout is None:
            return np.zeros((len(points), 1))
        values = self.readout(rbf_features(points, self.anchors, self.bandwidth))
        if self.direct is not None:
            values += self.direct(rows)
        return values

    def _class_weights(self, rows: Any, points: np.ndarray) -> np.ndarray:
        """The weight of each class in each row."""
        # A power silences the many unlikely classes, yet leaves a doubtful row between two codes.
        weights = self.regress(rows, points).clip(0, self.ceiling) ** self.power
        if self.centers is None:
            return weights
        if sparse.issparse(self.centers.weights):
            scores = (rows @ self.centers.weights).toarray() + self.centers.intercept
        else:
            scores = self.centers(points)
        # Each of the nearest centres weighs the square of its lead over the next nearest.
        rank = max(scores.shape[1] - 1 - NEAREST_CENTERS, 0)
        leads = np.maximum(scores - np.partition(scores, rank)[:, rank, None], 0)
        leads = np.square(leads, out=leads)
        return _summing_to(leads, self.center_share) + _summing_to(weights, 1 - self.center_share)


def _summing_to(weights: np.ndarray, total: float) -> np.ndarray:
    return weights * (total / np.maximum(weights.sum(axis=1, keepdims=True), 1e-100))


@stored
@dataclass(frozen=True, eq=False)
class AnchorHash:
    """A weighted mean of the real-valued codes of a row's nearest anchors."""

    reduction: Reduction
    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    anchor_codes: np.ndarray

    def __call__(self, rows: Any) -> np.ndarray:
        nearest = nearest_rows(self.reduction(rows), self.anchors, self.n_neighbors)
        return anchor_weights(*nearest, self.bandwidth, len(self.anchors)) @ self.anchor_codes


@stored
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
        probabilities = estimator.predict_proba(rows)
        if isinstance(probabilities, list):
            probabilities = np.column_stack([output[:, 1] for output in probabilities])
        return probabilities - 0.5


HashFunction = Callable[[Any], np.ndarray]


@serial_blas
def encode(
    scaled: ScaledRows, hash_function: HashFunction, n_bits: int, *, as_codes: bool
) -> np.ndarray:
    """The float32 decision values of all rows, or their int8 signs.

    BLAS sums a row's products in an order that depends on the row's place in its block. In float32
    that would flip a bit now and then. In float64 it vanishes when the result is rounded.
    """

    def work(rows: slice) -> np.ndarray:
        values = hash_function(scaled.block(rows, np.float64)).astype(np.float32, copy=False)
        return signs(values) if as_codes else values

    dtype = np.int8 if as_codes else np.float32
    if not isinstance(hash_function, EstimatorHash):
        return stack_blocks(work, (len(scaled), n_bits), dtype, block_rows(scaled.X))

    # A user's estimator is never called from our threads. scikit-learn's checks of its input swap
    # the warning filters of the whole process, and two that overlap leave the wrong ones behind.
    output = np.empty((len(scaled), n_bits), dtype)
    for rows in row_blocks(len(scaled), block_rows(scaled.X)):
        output[rows] = work(rows)
    return output


def estimator_input(rows: Any, gain: float) -> Any:
    """``gain * rows``; sparse ones with the 32-bit indices that many estimators insist on."""
    if not sparse.issparse(rows):
        return rows * gain
    return sparse.csr_matrix((rows.data * gain, rows.indices, rows.indptr), rows.shape)
