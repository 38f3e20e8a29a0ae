import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp

from mgbo_hash.optimize import RestrictedStiefel

N, R = 30, 4
METHODS = ["qr", "polar", "cayley", "exp"]
BALANCES = {"ones": True, "zero": False, "uneven": np.linspace(-1, 3, N)}


@pytest.fixture(params=BALANCES)
def setting(request):
    balance = BALANCES[request.param]
    manifold = RestrictedStiefel(N, R, balance)
    point = manifold.random_point(0)
    ambient = np.random.default_rng(1).normal(size=(N, R))
    return manifold, balance * np.ones(N), point, ambient


def assert_on_manifold(x, v, atol=1e-12):
    assert_allclose(x.T @ x, np.eye(x.shape[1]), atol=atol)
    assert_allclose(v @ x / len(v) ** 0.5, 0, atol=atol)


def test_projection_is_onto_the_null_space_of_the_constraints(setting):
    manifold, v, x, ambient = setting
    units = np.eye(N * R).reshape(-1, N, R)
    jacobian = np.array([np.append(x.T @ unit + unit.T @ x, v @ unit) for unit in units]).T
    basis = linalg.null_space(jacobian)
    assert_allclose(
        manifold.projection(x, ambient).ravel(), basis @ basis.T @ ambient.ravel(), atol=1e-12
    )


@pytest.mark.parametrize("method", METHODS)
def test_retraction_is_the_identity_to_first_order(setting, method):
    manifold, v, x, ambient = setting
    tangent = manifold.projection(x, ambient)
    assert_allclose(manifold.retraction(x, 0 * tangent, method), x, atol=1e-13)
    assert_allclose((manifold.retraction(x, 1e-7 * tangent, method) - x) / 1e-7, tangent, atol=1e-4)
    assert_on_manifold(manifold.retraction(x, tangent, method), v)


def test_retractions_equal_their_dense_definitions(setting):
    manifold, _, x, ambient = setting
    tangent = manifold.projection(x, ambient) / 3
    q, r = np.linalg.qr(x + tangent)
    half = (np.eye(N) - x @ x.T / 2) @ tangent
    skew = half @ x.T - x @ half.T

    def geodesic(_, state):
        position, velocity = state.reshape(2, N, R)
        return np.append(velocity, -position @ velocity.T @ velocity)

    path = solve_ivp(geodesic, (0, 1), np.append(x, tangent), rtol=1e-11, atol=1e-12)
    expected = {
        "qr": q * np.sign(np.diag(r)),
        "polar": (x + tangent) @ linalg.inv(linalg.sqrtm(np.eye(R) + tangent.T @ tangent)),
        "cayley": linalg.solve(np.eye(N) - skew / 2, x + skew @ x / 2),
        "exp": path.y[: N * R, -1].reshape(N, R),
    }
    for method in METHODS:
        assert_allclose(manifold.retraction(x, tangent, method), expected[method], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_no_drift_after_many_steps(method, dtype, atol):
    manifold, rng = RestrictedStiefel(N, R), np.random.default_rng(0)
    x = manifold.random_point(0, dtype)
    for _ in range(700):
        tangent = manifold.projection(x, rng.normal(3, 0.1, size=(N, R)))
        x = manifold.retraction(x, tangent, method)
    assert x.dtype == dtype
    assert_on_manifold(x, np.ones(N), atol)
    assert_allclose(
        manifold.projection(x, tangent := manifold.projection(x, x[::-1])), tangent, atol=atol
    )


@pytest.mark.parametrize("size", [1e2, 1e4, 1e8, 1e25])
def test_a_wild_step_of_rank_one_stays_on_the_manifold(size):
    manifold = RestrictedStiefel(N, R)
    x = manifold.random_point(0, np.float32)
    tangent = manifold.projection(x, np.outer(np.sin(np.arange(N)), np.ones(R)))
    tangent -= x @ (x.T @ tangent)
    assert_on_manifold(manifold.retraction(x, size * tangent), np.ones(N), atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_no_n_by_n_matrix(method):
    manifold = RestrictedStiefel(20_000, 2)
    x = manifold.random_point(0)
    tracemalloc.start()
    manifold.retraction(x, manifold.projection(x, x[::-1]), method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * x.nbytes


def test_bad_arguments():
    with pytest.raises(ValueError, match="4 rows have room for at most 3"):
        RestrictedStiefel(4, 4)
    with pytest.raises(ValueError, match="balance must be True, False or a vector of 4"):
        RestrictedStiefel(4, 2, [1, 2])
    with pytest.raises(ValueError, match=r"must have shape \(4, 2\)"):
        RestrictedStiefel(4, 2).projection(np.eye(4, 2), np.eye(4))
    with pytest.raises(ValueError, match="method must be one of 'qr'"):
        RestrictedStiefel(4, 2).retraction(np.eye(4, 2), np.eye(4, 2), "svd")
