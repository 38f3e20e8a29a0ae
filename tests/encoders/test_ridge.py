import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

from mgbo_hash.encoders.ridge import blockwise_ridge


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
