import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.baselines.graphs import box_method, normalized_adjacency
from benchmarks.data.graphs import adjacency, hub_links
from benchmarks.experiments.paper.feasibility import finds_optimum
from benchmarks.experiments.paper.problems import paper_matrix
from mgbo_hash.metrics import constraint_violation
from mgbo_hash.optimize import LowRank, Quadratic, momentum, solve, stopping
from mgbo_hash.optimize.rounding import flips, repair


def features(n, m=12, dtype=np.float64):
    return np.random.default_rng(0).normal(size=(n, m)).astype(dtype)


@pytest.mark.parametrize(
    ("n", "r"), [(4, 2), (8, 7), (16, 9), (32, 11), (64, 13), (128, 15), (500, 16)]
)
def test_codes_are_exactly_feasible(n, r):
    for seed in range(3):
        result = solve(Quadratic(paper_matrix(n, seed)[0]), n, r, random_state=seed)
        assert constraint_violation(result.codes) == (0, 0)


@pytest.mark.parametrize("form", ["low rank", "wide", "quadratic", "callable"])
def test_objective_is_near_the_bound_that_rounding_sets(form):
    """Signs of Gaussian vectors keep 2 / pi of the relaxed optimum; random codes keep nothing."""
    F = features(1200)
    objective = {
        "low rank": LowRank(F),
        "wide": LowRank(sparse.hstack([sparse.csr_array(F), 0.01 * sparse.eye_array(1200)])),
        "quadratic": Quadratic(-F @ F.T),
        "callable": lambda x: LowRank(F)(x),
    }[form]
    relaxed = -np.linalg.eigvalsh(F.T @ F)[-8:].sum()
    result = solve(objective, 1200, 8, random_state=0)
    assert result.objective < 0.6 * relaxed
    assert result.stop_reason in ("settled", "tolerance")


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_rho_means_the_same_at_any_scale(scale):
    F = features(300)
    plain, scaled = (solve(LowRank(s * F), 300, 6, random_state=0) for s in (1, scale))
    assert_array_equal(plain.codes, scaled.codes)
    assert_allclose(np.unique(scaled.history["rho"]), np.geomspace(0.1, 10, 5))


def test_repair_changes_few_of_the_solvers_own_bits():
    rounded, repaired = (
        solve(LowRank(features(2000, 40)), 2000, 32, repair=flag, random_state=0)
        for flag in (False, True)
    )
    assert_array_equal(rounded.codes, np.where(rounded.x >= 0, 1, -1))
    assert 0 < np.mean(rounded.codes != repaired.codes) < 0.02
    before, after = constraint_violation(rounded.codes), constraint_violation(repaired.codes)
    assert after.balance == 0 < before.balance
    assert after.orthogonality < before.orthogonality / 5


def test_repair_prefers_cheap_flips():
    objective = LowRank(features(2000, 40))
    rounded, repaired = (
        solve(objective, 2000, 32, repair=repair, random_state=0) for repair in (False, True)
    )
    flips = np.random.default_rng(0).permuted(rounded.codes * repaired.codes, axis=0)
    at_random, _ = objective(rounded.codes * flips / 2000**0.5)
    assert repaired.objective - rounded.objective < (at_random - rounded.objective) / 2


def test_repair_does_not_stall_on_bits_that_follow_classes():
    labels = np.eye(10, dtype=np.float32)[np.arange(20_000) % 10]
    result = solve(LowRank(labels), 20_000, 32, random_state=0)
    assert constraint_violation(result.codes).orthogonality < 60
    assert result.objective < 0.6 * -9 * 2000  # Nine directions hold labels.


@pytest.mark.parametrize("balance", [True, False, np.tile([1, -1], 16)])
def test_trading_rows_improves_small_codes_and_keeps_them_feasible(balance, monkeypatch):
    objective = Quadratic(paper_matrix(32, 0)[0])
    traded = solve(objective, 32, 11, balance=balance, random_state=0)
    B = traded.codes.astype(int)
    assert_array_equal(B.T @ B, 32 * np.eye(11))
    assert not (B.T @ (balance * np.ones(32))).any()
    monkeypatch.setattr(repair, "SMALL_ROWS", 0)
    assert traded.objective < solve(objective, 32, 11, balance=balance, random_state=0).objective


def test_moves_predict_their_effect_exactly():
    rng = np.random.default_rng(0)
    codes, v = rng.choice(np.int8([-1, 1]), (50, 5)), rng.integers(-3, 4, 50)
    state = flips.Flips(codes, v, rng.normal(size=codes.shape), rng)
    for bit in rng.integers(5, size=30):
        before = state.energies()[bit]
        rows, change = state.best_swap(bit)
        state.flip(rows, bit)
        assert state.energies()[bit] == before + change
        assert_array_equal(state.errors, codes.T @ np.column_stack([codes, v]) - 50 * np.eye(5, 6))


@pytest.mark.parametrize("n", [3, 6, 101, 102, 103, 9001])
def test_balance_ends_at_the_floor_of_parity(n):
    r = min(n - 1, 8)
    codes = solve(LowRank(features(n)), n, r, random_state=0).codes
    assert_array_equal(np.abs(codes.sum(axis=0)), n % 2)


def test_balance_is_exact_from_very_lopsided_signs():
    F = np.random.default_rng(0).exponential(size=(20_000, 3)) ** 4
    assert constraint_violation(solve(LowRank(F), 20_000, 3, rho=0, random_state=0).codes) == (0, 0)


def test_without_balance_a_square_code_is_a_hadamard_matrix():
    codes = solve(LowRank(features(8)), 8, 8, balance=False, random_state=0).codes
    assert constraint_violation(codes).orthogonality == 0


@pytest.mark.parametrize(
    ("v", "bound"),
    [
        (np.resize([1, -1, -1, 1], 400), 0),
        (np.resize([1, 2, 3, 0], 400), 0),
        (features(400)[:, 0] + 1, 0.2),
    ],
)
def test_general_balance_vector(v, bound):
    codes = solve(LowRank(features(400)), 400, 6, balance=v, random_state=0).codes
    assert np.abs(v @ codes).max() <= bound
    assert constraint_violation(codes).orthogonality <= 12


def test_more_classes_than_bits_get_codes_of_their_own():
    classes = np.repeat(np.arange(100), 20)
    codes = solve(LowRank(np.eye(100)[classes]), 2000, 16, random_state=0).codes
    means = codes.reshape(100, 20, 16).mean(axis=1)
    assert np.abs(means).mean() > 0.85
    assert len(np.unique(means > 0, axis=0)) > 95


def test_a_tiny_problem_is_often_solved_to_optimality():
    assert sum(finds_optimum(seed) for seed in range(12)) >= 4


def test_a_start_of_ones_own_is_kept_near():
    objective = LowRank(features(400))
    first = solve(objective, 400, 6, random_state=0).codes
    assert np.mean(solve(objective, 400, 6, x0=first, random_state=1).codes == first) > 0.85


def test_threads_change_nothing():
    results = []
    for n_threads in (1, 3):
        with threadpool_limits(n_threads):
            results.append(
                solve(LowRank(features(13_000, dtype=np.float32)), 13_000, 8, random_state=0)
            )
    assert results[0].x.dtype == np.float32
    assert_array_equal(results[0].x, results[1].x)
    assert_array_equal(results[0].codes, results[1].codes)


@pytest.mark.parametrize("max_iter", [1, 3, 7])
def test_max_iter_bounds_all_stages_together(max_iter):
    result = solve(LowRank(features(200)), 200, 4, max_iter=max_iter, random_state=0)
    assert (result.n_iter, result.stop_reason) == (max_iter, "max_iter")


def test_bad_sizes():
    objective = LowRank(features(8))
    with pytest.raises(ValueError, match="8 rows have room for at most 7"):
        solve(objective, 8, 8)
    with pytest.raises(ValueError, match=r"x0 must have shape \(8, 2\)"):
        solve(objective, 8, 2, x0=np.ones((8, 3)))
    with pytest.raises(ValueError, match="GiB. Lower n_samples or n_bits"):
        solve(objective, 10**10, 64)


@pytest.mark.parametrize(("rho", "gamma"), [(10, 0.2), (0.1, 0.2), (0.1, 0.002)])
def test_momentum_does_as_well_as_algorithm_1(rho, gamma):
    F = np.random.default_rng(0).standard_t(5, size=(momentum.MIN_ROWS, 24)) / np.arange(4, 28)
    settings = {"rho": rho, "gamma": gamma, "random_state": 0}
    quick = solve(LowRank(F), len(F), 16, **settings)
    plain = solve(LowRank(F), len(F), 16, retraction="polar", **settings)  # It has no momentum.
    assert quick.objective < 0.98 * plain.objective < 0
    assert quick.n_iter < plain.n_iter and len(set(quick.history["rho"])) == 5
    assert np.allclose(quick.x.T @ quick.x, np.eye(16)) and np.allclose(quick.x.sum(axis=0), 0)


def test_hubs_do_not_draw_the_iterate_onto_a_few_nodes():
    objective = Quadratic(-normalized_adjacency(adjacency(hub_links(3000))))
    rival = box_method(objective, 3000, 16, np.random.default_rng(0))
    best = objective(rival / 3000**0.5)[0]
    assert solve(objective, 3000, 16, random_state=0).objective < 0.95 * best


def test_the_start_finds_every_copy_of_a_repeated_eigenvalue():
    """Sixty components of 20 columns each. Lanczos iteration would find only a few of them."""
    rng = np.random.default_rng(0)
    blocks = [rng.dirichlet(np.full(20, 0.2), size=40) for _ in range(60)]
    F = sparse.block_diag([Z / np.sqrt(Z.sum(axis=0)) for Z in blocks], format="csr")
    settings = {"rho": 0, "continuation": False, "repair": False, "max_iter": 1}
    assert solve(LowRank(F), 2400, 32, random_state=0, **settings).value < -0.98 * 32


@pytest.mark.parametrize("max_iter", range(1, 14, 2))
def test_retried_stages_stay_within_max_iter_and_end_at_rho(max_iter):
    objective = Quadratic(-np.diag(0.9 ** np.arange(200)))
    result = solve(objective, 200, 4, max_iter=max_iter, random_state=0)
    assert result.n_iter <= max_iter
    assert result.history["rho"][-1] == 10


def test_mean_magnitude_is_1_for_codes_and_small_for_a_localized_point():
    codes = np.random.default_rng(0).choice([-1, 1], (10_000, 3))
    assert stopping.mean_magnitude(codes / 100) == pytest.approx(1)
    assert stopping.mean_magnitude(np.eye(10_000, 3)) == pytest.approx(0.01)
