import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing, metrics
from mgbo_hash.plotting import BitCorrelationDisplay, ConvergenceDisplay, PrecisionDisplay


@pytest.fixture(scope="module")
def model(digits):
    yield make_pipeline(SpectralHashing(12, random_state=0)).fit(digits[0])
    pyplot.close("all")


def test_precision_curves(model, digits):
    X, y = digits
    task = model.transform(X[:50]), model.transform(X[50:]), y[:50], y[50:]
    first = PrecisionDisplay.from_estimator(model, X[:50], X[50:], y[:50], y[50:], name="a")
    k, precision = first.line_.get_data()
    assert (k[0], k[-1]) == (1, 550)
    assert_allclose(precision, metrics.precision_at_k(*task, k=k))
    second = PrecisionDisplay.from_codes(*task, name="b", ax=first.ax_, c="red")
    assert [text.get_text() for text in first.ax_.get_legend().texts] == ["a", "b"]
    assert second.line_.get_linestyle() != first.line_.get_linestyle()
    by_recall = PrecisionDisplay.from_codes(*task, against="recall")
    assert_allclose(by_recall.line_.get_data()[::-1], metrics.precision_recall_curve(*task)[:2])


def test_bit_correlations(model, digits):
    assert_array_equal(BitCorrelationDisplay.from_estimator(model).image_.get_array(), np.eye(12))
    codes = model.transform(digits[0]).astype(float)
    assert_allclose(
        BitCorrelationDisplay.from_estimator(model, digits[0]).correlation, codes.T @ codes / 600
    )


def test_convergence(model):
    display = ConvergenceDisplay.from_estimator(model)
    assert_array_equal(display.lines_[0].get_ydata(), model[-1].history_["value"])
    with pytest.raises(NotFittedError):
        ConvergenceDisplay.from_estimator(SpectralHashing())


@pytest.mark.slow
def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from mgbo_hash.plotting import BitCorrelationDisplay\n"
        "BitCorrelationDisplay.from_codes([[1]])"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "Plotting needs matplotlib" in error.splitlines()[-1]


def test_marked_rows_are_left_out_of_a_precision_curve(digits):
    X, y = digits[0], np.where(np.arange(600) < 300, digits[1], -1)
    hasher = SupervisedDiscreteHashing(8, unlabeled=-1, random_state=0).fit(X, y)
    codes = hasher.transform(X[:300])
    expected = PrecisionDisplay.from_codes(codes, codes, y[:300], y[:300])
    assert_allclose(
        PrecisionDisplay.from_estimator(hasher, X, X, y, y).precision, expected.precision
    )
