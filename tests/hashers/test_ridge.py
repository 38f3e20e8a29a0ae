import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

from mgbo_hash.hashers.linear.ridge import blockwise_ridge, sparse_ridge


def test_blockwise_ridge_equals_scikit_learns():
    rng = np.random.default_rng(0)
    X, T = rng.normal(3, size=(9000, 5)).astype(np.float32), rng.normal(1, size=(9000, 2))
    fitted = blockwise_ridge(lambda rows: X[rows].copy(), lambda rows: T[rows], 9000, 500.0)
    assert_allclose(fitted(X), Ridge(500).fit(X, T).predict(X), atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_weighted_ridge_equals_scikit_learns(form):
    rng = np.random.default_rng(0)
    X, T, weights = (rng.random(shape, np.float32) for shape in [(5000, 5), (5000, 2), 5000])
    fitted = blockwise_ridge(
        lambda rows: X[rows].copy(), lambda rows: form(T[rows]), 5000, 50.0, weights**4
    )
    assert_allclose(fitted(X), Ridge(50).fit(X, T, weights**4).predict(X), atol=1e-5)


@pytest.mark.parametrize("width", [20, 500])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_sparse_ridge_equals_scikit_learns(width, is_weighted):
    rng = np.random.default_rng(0)
    X = rng.random((200, width)) * (rng.random((200, width)) < 0.1)
    T = rng.normal(1, size=(200, 3))
    weights = rng.random(200) if is_weighted else None
    fitted = sparse_ridge(sparse.csr_array(X), T, 2.0, weights)
    assert_allclose(fitted(X), Ridge(2).fit(X, T, weights).predict(X), atol=0.03)
