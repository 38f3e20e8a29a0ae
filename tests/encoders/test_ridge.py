from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

from mgbo_hash.encoders.ridge import blockwise_ridge, selective_ridge


def test_blockwise_ridge_equals_scikit_learns():
    rng = np.random.default_rng(0)
    X, T = rng.normal(3, size=(9000, 5)).astype(np.float32), rng.normal(1, size=(9000, 2))
    fitted = blockwise_ridge(lambda rows: X[rows].copy(), lambda rows: T[rows], 9000, 500.0)
    assert_allclose(fitted(X), Ridge(500).fit(X, T).predict(X), atol=1e-5)


@pytest.mark.parametrize("ends", [[19_999], [10_000, 20_000], [10_250, 20_500, 41_001]], ids=str)
def test_selective_ridge_equals_refitting_on_the_rows_that_were_mispredicted(ends):
    rng = np.random.default_rng(0)
    T = np.eye(3, dtype=np.float32)[np.sort(rng.integers(3, size=ends[-1]))]
    X, order = (T + rng.normal(0, 0.2, T.shape)).astype(np.float32), rng.permutation(len(T))
    kept = order[: ends[0]]
    for start, stop in pairwise(ends):
        rows = order[start:stop]
        errors = np.abs(Ridge(5).fit(X[kept], T[kept]).predict(X[rows]) - T[rows]).max(axis=1)
        assert 0.2 < np.mean(errors > 0.2) < 0.8
        kept = np.r_[kept, rows[errors > 0.2]]
    fitted = selective_ridge(X.__getitem__, sparse.csr_array(T).__getitem__, order, 5.0)
    assert_allclose(fitted(X), Ridge(5).fit(X[kept], T[kept]).predict(X), atol=1e-4)


@pytest.mark.parametrize("noise", [0, 0.1, 0.19, 0.3])
def test_wrong_labels_never_outvote_the_right(noise):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=400_000)
    X, T = (np.eye(2, dtype=np.float32)[one] for one in (y, y ^ (rng.random(len(y)) < noise)))
    fitted = selective_ridge(X.__getitem__, T.__getitem__, np.arange(len(y)), 1.0)
    assert fitted(np.eye(2)).diagonal().min() > 0.6


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_weighted_ridge_equals_scikit_learns(form):
    rng = np.random.default_rng(0)
    X, T, weights = (rng.random(shape, np.float32) for shape in [(5000, 5), (5000, 2), 5000])
    fitted = blockwise_ridge(
        lambda rows: X[rows].copy(), lambda rows: form(T[rows]), 5000, 50.0, weights**4
    )
    assert_allclose(fitted(X), Ridge(50).fit(X, T, weights**4).predict(X), atol=1e-5)
