import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import approx_fprime, minimize_scalar
from scipy.sparse.linalg import aslinearoperator

from mgbo_hash.optimize import LowRank, Quadratic, box_envelope, box_prox

rng = np.random.default_rng(0)
A, F, X = rng.normal(size=(9, 9)), rng.normal(size=(9, 4)), rng.normal(size=(9, 3))
CASES = {
    "asymmetric": (Quadratic(A), A),
    "sparse": (Quadratic(sparse.coo_matrix(A)), A),
    "operator": (Quadratic(aslinearoperator(A + A.T)), A + A.T),
    "low rank": (LowRank(F), -F @ F.T),
    "sparse low rank": (LowRank(sparse.csc_array(F)), -F @ F.T),
}


def assert_gradient(function):
    numerical = approx_fprime(X.ravel(), lambda flat: function(flat.reshape(X.shape))[0], 1e-7)
    assert_allclose(function(X)[1].ravel(), numerical, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient(name):
    objective, matrix = CASES[name]
    assert objective(X)[0] == pytest.approx(np.trace(X.T @ matrix @ X))
    assert_gradient(objective)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_low_rank_over_many_blocks(form):
    tall, x = np.random.default_rng(1).normal(size=(2, 20_001, 3))
    value, gradient = LowRank(form(tall))(x)
    assert value == pytest.approx(-np.sum((tall.T @ x) ** 2))
    assert_allclose(gradient, -2 * tall @ (tall.T @ x), atol=1e-9)


def test_sparse_quadratic_over_many_blocks_and_components():
    rng = np.random.default_rng(1)
    links = sparse.csr_array(
        (rng.normal(size=9000), rng.integers(9000, size=(2, 9000))), (9000,) * 2
    )
    matrix, x = links + links.T, rng.normal(size=(9000, 3))
    value, gradient = Quadratic(matrix)(x)
    assert value == pytest.approx(np.trace(x.T @ matrix @ x))
    assert_allclose(gradient, 2 * matrix @ x, atol=1e-12)


@pytest.mark.parametrize("gamma", [0.05, 0.7, 30.0])
def test_envelope_and_prox_equal_a_numerical_minimisation(gamma):
    def minimum(x):
        def cost(z):
            return max(abs(z) - 0.4, 0) + (z - x) ** 2 / (2 * gamma)

        return minimize_scalar(cost, bounds=(-5, 5), options={"xatol": 1e-10})

    minima = [minimum(x) for x in X.ravel()]
    assert box_envelope(X, 0.4, gamma)[0] == pytest.approx(sum(m.fun for m in minima), rel=1e-5)
    assert_allclose(box_prox(X, 0.4, gamma).ravel(), [m.x for m in minima], atol=1e-5)
    assert_gradient(lambda x: box_envelope(x, 0.4, gamma))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quadratic(F), "A must be square"),
        (lambda: Quadratic(A * np.nan), "A must be finite"),
        (lambda: LowRank(F[0]), "F must be a non-empty 2-D"),
        (lambda: LowRank(F * 1j), "F must hold real numbers"),
        (lambda: LowRank(F)(X[:5]), "F must have one row for each of the 5"),
        (lambda: box_prox(X, 1, 0), "gamma == 0, must be > 0"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
