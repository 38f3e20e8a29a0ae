"""Each baseline does what its rule says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime

from benchmarks.baselines import solvers
from benchmarks.baselines.common import Deadline, penalized, sign
from benchmarks.baselines.lagrangian import augmented_lagrangian
from benchmarks.baselines.penalty import abmo, dcsh, dplm, lbfgs
from benchmarks.baselines.relaxed import (
    alternating_maximization,
    itq_rotation,
    leading_eigenvectors,
    relaxation,
)
from benchmarks.baselines.supervised import NU, Regression, fsdh, sdh, supervised_dplm
from benchmarks.experiments.paper.problems import paper_matrix, paper_problem
from mgbo_hash.metrics import constraint_violation
from mgbo_hash.optimize import LowRank

N, R = 200, 4
rng = np.random.default_rng(0)
F = rng.normal(size=(N, 10)) * np.linspace(1, 2, 10)
F = (F - F.mean(axis=0)) / np.linalg.norm(F, 2)
OBJECTIVE, START = LowRank(F), sign(rng.normal(size=(N, R)))
Y = np.eye(5)[rng.integers(5, size=N)]


def value(B):
    return OBJECTIVE(B / N**0.5)[0]


@pytest.mark.parametrize("n", [60, 1100])
def test_relaxation_takes_the_signs_of_the_least_centred_eigenvectors(n):
    A, center = paper_matrix(n, 0)[0] @ np.eye(n), np.eye(n) - 1 / n
    assert np.abs(np.linalg.eigvalsh(A)).max() == pytest.approx(1)
    expected = np.sign(np.linalg.eigh(center @ A @ center)[1][:, :3])
    codes = relaxation(paper_problem(n, 3, 0).eigenvectors())
    assert np.abs((codes * expected).mean(axis=0)).min() > 0.99


def test_itq_loss_never_rises():
    rotated = [F @ itq_rotation(F, np.random.default_rng(0), rounds) for rounds in range(15)]
    losses = [np.sum((sign(V) - V) ** 2) for V in rotated]
    assert (np.diff(losses) <= 1e-9).all()
    assert losses[-1] < losses[0]


def test_alternating_maximization_ends_at_a_fixed_point_of_its_rule():
    vectors = leading_eigenvectors(F @ F.T, R, np.random.default_rng(0))
    B = alternating_maximization(OBJECTIVE, vectors, np.random.default_rng(0))
    left, _, right = np.linalg.svd(B - B.mean(axis=0), full_matrices=False)
    assert_array_equal(B, sign(2 * F @ F.T @ B + 0.1 * N**0.5 * left @ right))
    assert value(B) < value(relaxation(vectors))


def test_penalty_gradient():
    def function(flat):
        return penalized(OBJECTIVE, flat.reshape(N, R), 3.0)

    assert_allclose(
        function(START)[1].ravel(),
        approx_fprime(START.ravel(), lambda x: function(x)[0], 1e-6),
        atol=1e-4,
    )


def test_dplm_step():
    B = START
    gradient = -2 * F @ F.T @ B + 2 * (B @ B.T @ B / N - B + np.ones((N, N)) @ B / N)
    assert_array_equal(dplm(OBJECTIVE, B, 2.0, 0.25, n_steps=1), sign(B - gradient / 0.25))
    assert value(dplm(OBJECTIVE, B, 0.1, 0.1)) < 10 * value(B)


def test_supervised_dplm_lowers_the_label_loss():
    def loss(B):
        return np.linalg.lstsq(B, Y)[1].sum()

    start = sign(np.random.default_rng(1).normal(size=(N, 16)))
    assert loss(supervised_dplm(Y, start)) < loss(start) / 2


@pytest.mark.parametrize("method", [dcsh, abmo])
def test_a_heavier_penalty_trades_objective_for_feasibility(method):
    light, heavy = (method(OBJECTIVE, START, weight, Deadline()) for weight in (0.1, 5.0))
    assert value(light) < value(heavy) < 10 * value(START)
    assert constraint_violation(heavy).orthogonality < constraint_violation(light).orthogonality / 3


def test_lbfgs_solves_a_quadratic():
    scales = np.arange(1.0, 9)
    assert_allclose(
        lbfgs(lambda x: (x @ (scales * x) / 2, scales * x), np.ones(8), 0.1, 25), 0, atol=1e-6
    )


def test_augmented_lagrangian_nears_the_box_on_the_manifold():
    x = augmented_lagrangian(OBJECTIVE, START, 1.0, Deadline())
    assert_allclose(x.T @ x, np.eye(R), atol=1e-10)
    assert np.mean(np.abs(x) * N**0.5 > 1.02) < 0.02
    assert value(sign(x)) < 5 * value(START)


def test_sdh_leaves_no_bit_worth_flipping():
    regression = Regression(F, F)
    B = sdh(Y, START, regression, n_rounds=1)
    W, fitted = np.linalg.solve(START.T @ START + np.eye(R), START.T @ Y), regression(START)[1]

    def losses(codes):
        return np.sum((Y - codes @ W) ** 2, axis=1) + NU * np.sum((codes - fitted) ** 2, axis=1)

    assert all((losses(B * flip) >= losses(B)).all() for flip in 1 - 2 * np.eye(R))
    assert losses(B).sum() < losses(START).sum()


def test_fsdh_gives_each_class_the_sign_of_its_mean():
    means = Y @ Y.T @ START
    assert_array_equal(fsdh(Y, START, Regression(F, F))[means != 0], np.sign(means[means != 0]))


@pytest.mark.parametrize("ideal", [1 / 64, 2, 192])
def test_a_grid_widens_until_its_best_is_inside(ideal, monkeypatch):
    monkeypatch.setitem(solvers.SOLVERS, "toy", (lambda _, weight: weight, {"weight": (1, 2, 3)}))
    assert solvers.tune("toy", None, lambda weight: abs(np.log(weight / ideal))) == {
        "weight": ideal
    }
