"""Exact feasibility, the published algorithm, and objectives that are badly scaled or wrong."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from benchmarks.experiments.paper.problems import paper_matrix
from mgbo_hash.metrics import constraint_violation
from mgbo_hash.optimize import LowRank, Quadratic, RestrictedStiefel, mgbo, solve
from mgbo_hash.optimize.rounding import birthday, exact

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A = paper_matrix(200, 0)[0]


def low_rank(n, m=40):
    return LowRank(np.random.default_rng(0).normal(size=(n, m)).astype(np.float32))


@pytest.mark.parametrize("goal", [0, 3, -4])
def test_pairs_against_all_pairs(goal):
    keys = np.random.default_rng(0).integers(-5, 5, 40)
    expected = {pair for pair in combinations(range(40), 2) if keys[list(pair)].sum() == goal}
    assert {tuple(sorted(pair)) for pair in birthday._pairs(keys, goal, 999).tolist()} == expected


def test_the_birthday_search_finds_a_sum_that_no_pair_has():
    rng = np.random.default_rng(0)
    terms, target = rng.choice(np.int8([-1, 1]), (500, 26)), np.append(np.zeros(24, int), [2, -2])
    sets = birthday.sets_with_sum(terms, target, 4096, 5, rng)
    assert len(sets) and sets.shape[1] > 2
    for rows in sets:
        assert len(set(rows)) == len(rows)
        assert_array_equal(terms[rows].sum(axis=0), target)


@pytest.mark.parametrize("n", [2000, 2001, 2002, 2003])
def test_by_default_every_product_is_the_least_that_parity_allows(n):
    C = np.column_stack([solve(low_rank(n), n, 32, random_state=0).codes, np.ones(n)])
    expected = np.full((33, 33), [0, 1, 2, 1][n % 4])
    expected[-1] = expected[:, -1] = n % 2
    np.fill_diagonal(expected, n)
    assert_array_equal(np.abs(C.T @ C), expected)


@pytest.mark.parametrize(("n", "nonzero"), [(1000, 0), (1002, 2 * 10 * 9)])
def test_without_balance_bits_choose_their_parity(n, nonzero):
    B = solve(low_rank(n), n, 20, balance=False, random_state=0).codes.astype(int)
    assert np.abs(B.T @ B - n * np.eye(20)).sum() == 2 * nonzero


def test_exactness_costs_little():
    exactly = solve(low_rank(5000), 5000, 32, random_state=0)
    nearly = solve(low_rank(5000), 5000, 32, repair=False, random_state=0)
    assert constraint_violation(exactly.codes) == (0, 0) != constraint_violation(nearly.codes)
    assert exactly.objective < 0.99 * nearly.objective < 0


def test_exact_goes_on_where_the_default_stops():
    for mode, is_feasible in [(True, False), ("exact", True)]:
        codes = solve(low_rank(600), 600, 32, repair=mode, random_state=0).codes
        assert (constraint_violation(codes) == (0, 0)) == is_feasible


def test_a_failed_search_warns_with_what_is_left(monkeypatch):
    monkeypatch.setattr(exact, "MAX_SIZE", 2**11)
    with pytest.warns(ConvergenceWarning, match="no feasible codes") as caught:
        codes = solve(low_rank(300), 300, 64, repair="exact", random_state=0).codes
    assert f"{constraint_violation(codes).orthogonality:.4g} in orth" in str(caught[0].message)


@pytest.mark.parametrize("is_given", [False, True])
def test_the_published_algorithm_is_a_setting(is_given):
    x0 = RestrictedStiefel(200, 8).random_point(3)
    published = mgbo(Quadratic(A), x0, max_iter=150)
    start = {"x0": x0} if is_given else {"init": "random", "random_state": 3}
    ours = solve(Quadratic(A), 200, 8, continuation=False, repair=False, max_iter=150, **start)
    assert_array_equal(ours.x, published.x)
    assert (ours.n_iter, ours.objective) == (published.n_iter, published.objective)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("unit", "shift"), [(1, 300), (1, -300), (1e-30, 0), (1e30, 0), (1e-20, 300)]
)
def test_a_shift_or_a_unit_changes_no_quadratic_problem(unit, shift, dtype):
    plain = solve(Quadratic(A), 200, 8, random_state=0)
    moved = solve(
        Quadratic((unit * (A + shift * np.eye(200))).astype(dtype)), 200, 8, random_state=0
    )
    value = Quadratic(A)(moved.codes / 200**0.5)[0]
    assert value == pytest.approx(plain.objective, rel=0.03) and moved.n_iter < 2 * plain.n_iter
    assert moved.objective / unit == pytest.approx(value + 8 * shift, abs=0.01)


@pytest.mark.parametrize("factor", [1e15, 1e-25, 1e25])
def test_a_factor_changes_no_low_rank_problem(factor):
    F = low_rank(300).F
    plain, scaled = (solve(LowRank(F * np.float32(s)), 300, 8, random_state=0) for s in (1, factor))
    assert scaled.objective / factor**2 == pytest.approx(plain.objective, rel=0.03)
    assert scaled.n_iter < 2 * plain.n_iter


@pytest.mark.parametrize("factor", [-1, 0.5, 3])
def test_a_wrong_gradient_is_refused(factor):
    def wrong(x):
        value, gradient = Quadratic(A)(x)
        return value, factor * gradient

    with pytest.raises(ValueError, match=f"gradient does not match.* {1 / factor:.2g} times"):
        solve(wrong, 200, 4, max_iter=5, repair=False, random_state=0)
    with pytest.raises(ValueError, match="gradient does not match"):
        mgbo(wrong, np.eye(200, 4), max_iter=2)
