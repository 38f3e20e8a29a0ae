import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mgbo_hash.optimize import Quadratic, RestrictedStiefel, mgbo, solve

N, R = 40, 3
A = np.random.default_rng(0).normal(size=(N, N))
A = (A + A.T) / np.linalg.norm(A + A.T, 2)
X0 = RestrictedStiefel(N, R).random_point(0)


def algorithm_one(x, step, n_iter, rho=10, gamma=0.2):
    """The paper's pseudocode, line by line, with dense matrices."""
    c, center = N**-0.5, np.eye(N) - 1 / N

    def theta(x):
        over = np.abs(x) - c
        pieces = np.select([over < 0, over <= gamma], [0, over**2 / (2 * gamma)], over - gamma / 2)
        return np.trace(x.T @ A @ x) + rho * pieces.sum()

    def grad(x):
        z = center @ (2 * A @ x + rho * np.sign(x) * np.clip(np.abs(x) - c, 0, gamma) / gamma)
        return z - x @ (x.T @ z + z.T @ x) / 2

    def qf(matrix):
        q, r = np.linalg.qr(matrix)
        return q * np.sign(np.diag(r))

    values, n_backtracks = [theta(x)], 0
    for _ in range(n_iter):
        g = grad(x)
        while theta(new := qf(x - step * g)) > max(values[-6:]) - 1e-4 / 2 * step * np.sum(g * g):
            step, n_backtracks = 0.85 * step, n_backtracks + 1
        dx, dy = new - x, grad(new) - g
        step = min(np.sum(dx * dx) / abs(np.sum(dx * dy)), abs(np.sum(dx * dy)) / np.sum(dy * dy))
        x = new
        values.append(theta(x))
    return x, values[1:], n_backtracks


def test_iterates_equal_the_published_algorithm():
    total_backtracks = 0
    for seed in range(5):
        x0 = RestrictedStiefel(N, R).random_point(seed)
        result = mgbo(Quadratic(A), x0, max_iter=40, tol=0)
        x, values, n_backtracks = algorithm_one(x0, result.history["step"][0], 40)
        assert_allclose(result.history["value"], values, atol=1e-5)
        assert_allclose(result.x, x, atol=1e-4)
        total_backtracks += n_backtracks
    assert total_backtracks > 0


def test_line_search_inequality_holds_along_a_run():
    history = mgbo(Quadratic(A), X0).history
    value, step, norm = history["value"], history["step"], history["grad_norm"]
    assert (np.diff(value) > 0).any()
    for k in range(6, len(value) - 1):
        assert value[k] <= value[k - 6 : k].max() - 1e-4 / 2 * step[k] * norm[k - 1] ** 2


@pytest.mark.parametrize("retraction", ["qr", "polar", "cayley", "exp"])
def test_reaches_the_papers_tolerance(retraction):
    result = mgbo(Quadratic(A), X0, retraction=retraction)
    assert result.stop_reason == "tolerance"
    assert result.grad_norm <= 1e-5 * N**0.5
    assert result.n_iter == len(result.history["value"])
    assert result.objective == pytest.approx(np.trace(result.codes.T @ A @ result.codes) / N)


def test_without_penalty_it_finds_the_least_eigenvalues():
    result = mgbo(Quadratic(A), X0, rho=0, balance=False)
    assert result.value == pytest.approx(np.linalg.eigvalsh(A)[:R].sum())


def test_float32_stays_float32_and_ends_on_the_manifold():
    result = mgbo(Quadratic(A), X0.astype(np.float32), tol=0, max_iter=3000)
    assert result.x.dtype == np.float32
    assert_allclose(result.x.T @ result.x, np.eye(R), atol=1e-5)
    assert_allclose(result.x.sum(axis=0), 0, atol=1e-5)


def test_start_is_kept_and_result_is_frozen():
    start = np.ones((N, R))
    result = mgbo(Quadratic(A), start, max_iter=2)
    assert_array_equal(start, 1)
    assert result.stop_reason == "max_iter"
    assert_allclose(result.x.T @ result.x, np.eye(R), atol=1e-12)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0


def test_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = mgbo(
        Quadratic(A), X0, callback=lambda x, record: seen.append(record) or len(seen) == 3
    )
    assert result.stop_reason == "callback"
    assert [record["value"] for record in seen] == result.history["value"].tolist()


@pytest.mark.parametrize("run", [lambda f: mgbo(f, X0), lambda f: solve(f, N, R)])
@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: (np.nan, x), "finite value"),
        (lambda x: (0.0, x * np.nan), "finite gradient"),
        (lambda x: (0.0, x * np.inf), "finite gradient"),
        (lambda x: (0.0, x.T), r"gradient of shape \(40, 3\)"),
        (lambda x: (x, x), "scalar value"),
        (lambda x: 0.0, "must return a pair"),
        (A, "objective must be a callable"),
    ],
)
def test_bad_objectives(run, objective, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(objective)


@pytest.mark.parametrize(
    "bad",
    [
        {"rho": -1},
        {"gamma": 0},
        {"tol": "a"},
        {"max_iter": 0},
        {"retraction": "x"},
        {"callback": 1},
        {"x0": X0[0]},
    ],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(bad))} .*must"):
        mgbo(Quadratic(A), **{"x0": X0} | bad)
