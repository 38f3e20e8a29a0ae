"""Which geometry the labels choose."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_wine

from mgbo_hash.features.scaling import purity, scale, survey


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_purity_is_the_share_of_three_neighbours_in_the_right_class(form):
    rng = np.random.default_rng(0)
    y = rng.integers(4, size=200)
    X = (np.eye(4)[y] + rng.normal(size=(200, 4))).astype(np.float32)
    expected = np.mean(y[cdist(X, X).argsort()[:, 1:4]] == y[:, None])
    assert purity(form(X), sparse.csr_array(np.eye(4)[y]), rng) == pytest.approx(expected)


@pytest.mark.parametrize(("load", "n_labels", "share"), [(load_digits, 30, 0), (load_wine, 40, 1)])
def test_few_labels_even_out_a_table_and_never_pixels(load, n_labels, share):
    X, y = load(return_X_y=True)
    evened = []
    for rng in map(np.random.default_rng, range(40)):
        labels = np.eye(y.max() + 1, dtype=np.float32)[y]
        labels[rng.permutation(len(y))[n_labels:]] = 0
        scaled = scale(survey(X, "auto", rng), sparse.csr_array(labels), rng)
        evened.append(np.ptp(scaled.scaler.exponents) > 0)
    assert np.mean(evened) == share
