"""A user's scikit-learn estimator as a hash function."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blas import with_users_threads
from mgbo_hash.features.scaling import ScaledRows


@dataclass(frozen=True, eq=False)
class EstimatorHash:
    """A user's estimator of ``gain * rows``. Bit j is ``signs[j]`` times its output ``outputs[j]``.

    An output of -1 stands for the constant 1, since a classifier cannot learn a constant bit.
    """

    estimator: BaseEstimator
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

    def _predict(self, rows: Matrix) -> np.ndarray:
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


def estimator_input(rows: Any, gain: float) -> Matrix:
    """``gain * rows``; sparse ones with the 32-bit indices that many estimators insist on."""
    if not sparse.issparse(rows):
        return rows * gain
    return sparse.csr_matrix((rows.data * gain, rows.indices, rows.indptr), rows.shape)


def fit_estimator(
    estimator: BaseEstimator, scaled: ScaledRows, targets: np.ndarray, rng: np.random.Generator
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
        fit = partial(_fit_outputs, estimator, estimator_input(rows, gain), learned)
        estimator = with_users_threads(fit)
    return EstimatorHash(estimator, gain, outputs, signs)


def _fit_outputs(estimator: BaseEstimator, rows: Matrix, bits: np.ndarray) -> BaseEstimator:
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
