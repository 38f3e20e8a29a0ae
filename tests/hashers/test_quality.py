"""The codes retrieve well, and do so because of the solver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits, load_wine, make_blobs
from sklearn.ensemble import RandomForestClassifier, StackingRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.neighbors import KNeighborsRegressor, NearestNeighbors
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC, SVR

from benchmarks.baselines.projections import itq
from benchmarks.data import noisy_clusters, split, tagged
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import mean_average_precision, neighbor_recall

pytestmark = pytest.mark.slow


def held_out_map(hasher, X, y):
    data = split(X, y, seed=0)
    database = hasher.fit_transform(data.X, data.y)
    return mean_average_precision(hasher.transform(data.X_query), database, data.y_query, data.y)


@pytest.mark.parametrize(
    ("hasher", "least_map", "most_objective"),
    [
        (SpectralHashing(16, diffusion=0), 0.65, 0.35),
        (SupervisedDiscreteHashing(16, targets="codes"), 0.65, 0.65),
    ],
)
def test_quality_comes_from_the_solver(hasher, least_map, most_objective, digits):
    hasher = clone(hasher).set_params(random_state=0)
    assert held_out_map(hasher, *digits) > least_map
    assert hasher.objective_ < most_objective
    hasher.set_params(init="random", continuation=False, repair=False, max_iter=1)  # Noise.
    assert held_out_map(hasher, *digits) < least_map - 0.15


@pytest.mark.parametrize("change", [{"rho": 0.1}, {"gamma": 0.002}])
def test_rho_and_gamma_reach_the_codes(hasher, digits, change):
    assert (
        clone(hasher).set_params(**change).fit_transform(*digits) != hasher.fit_transform(*digits)
    ).any()


def test_linear_affinity_recalls_neighbors_as_well_as_itq(digits):
    data = split(*digits, seed=0)
    truth = NearestNeighbors(n_neighbors=10).fit(data.X).kneighbors(data.X_query)[1]

    def recall(n_bits):
        hasher = SpectralHashing(n_bits, affinity="linear", random_state=0).fit(data.X)
        return neighbor_recall(
            hasher.transform(data.X_query), hasher.transform(data.X), truth, k=10
        )

    assert recall(128) > recall(32) > neighbor_recall(*itq(data, 32, 0), truth, k=10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        KNeighborsRegressor(),
        RidgeClassifier(),
        MLPClassifier(64, max_iter=60, learning_rate_init=0.01),
        RandomForestClassifier(10),
        MultiOutputClassifier(SVC()),
        LogisticRegression(),
        SVR(),
        StackingRegressor([("ridge", Ridge())], cv=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_any_estimator_as_hash_function(estimator, digits):
    hasher = SupervisedDiscreteHashing(16, hash_function=estimator, random_state=0)
    first, second = (held_out_map(hasher, *digits) for _ in range(2))
    assert first == second > 0.75  # A linear classifier gets 0.84 ± 0.02, by seed and processor.


def test_an_estimator_without_labels_and_for_one_bit(digits):
    assert (
        held_out_map(
            SpectralHashing(16, hash_function=KNeighborsRegressor(), random_state=0), *digits
        )
        > 0.7
    )
    one_bit = SupervisedDiscreteHashing(1, hash_function=Ridge(), random_state=0)
    assert held_out_map(one_bit, digits[0], digits[1] < 5) > 0.7


def test_a_thousand_classes():
    X, y = make_blobs(5000, 16, centers=1000, random_state=0)
    assert held_out_map(SupervisedDiscreteHashing(32, n_anchors=1200, random_state=0), X, y) > 0.9


def test_small_classes_beside_one_400_times_larger():
    X, y = make_blobs([4000] + [10] * 20, 16, random_state=0)
    codes = SupervisedDiscreteHashing(16, n_anchors=200, random_state=0).fit_transform(X, y)
    assert mean_average_precision(codes[y > 0], codes, y[y > 0], y) > 0.9


def test_tags_dense_or_sparse_with_an_untagged_row():
    X, Y = tagged(0, n_rows=1500)
    Y[:3] = 0
    hasher = SupervisedDiscreteHashing(64, random_state=0)
    assert held_out_map(hasher, X, Y) == held_out_map(hasher, X, sparse.csr_array(Y)) > 0.55


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_columns_in_different_units(form):
    X, y = load_wine(return_X_y=True)
    X = form(X + 1e6)
    assert held_out_map(SupervisedDiscreteHashing(16, random_state=0), X, y) > 0.95


def test_the_names_of_classes_change_nothing(digits):
    X, y = digits
    hasher = SupervisedDiscreteHashing(16, random_state=0)
    names = np.array(list("qwertyuiop"))[y]
    for labels in (names, names[:, None], pd.Series(names, dtype="category"), y.astype(float)):
        assert_array_equal(hasher.fit_transform(X, labels), clone(hasher).fit_transform(X, y))


def test_unlabelled_rows_do_not_become_a_class(digits):
    X, y = digits
    Y = np.eye(10)[y[:400]] * (np.arange(400) % 3 == 0)[:, None]
    assert (
        SupervisedDiscreteHashing(16, random_state=0).fit(X[:400], Y).score(X[400:], y[400:]) > 0.75
    )


@pytest.mark.parametrize("width", [1, 2, 3])
def test_linear_affinity_in_very_few_dimensions(width):
    X = np.random.default_rng(0).random((1000, width))
    codes = SpectralHashing(32, affinity="linear", random_state=0).fit_transform(X)
    truth = NearestNeighbors(n_neighbors=10).fit(X).kneighbors(X)[1]
    assert neighbor_recall(codes, codes, truth, k=50) > 0.85


@pytest.mark.parametrize("estimator", [SpectralHashing, SupervisedDiscreteHashing])
def test_one_hot_columns_do_not_make_a_table_text(estimator):
    X, y = make_blobs(900, centers=[[1, 1], [5, 5], [10, 10]], cluster_std=0.3, random_state=0)
    table = np.hstack([X, np.eye(300)[np.arange(900) % 300]])
    assert held_out_map(estimator(16, random_state=0), table, y) > 0.8


def test_a_linear_hash_function_keeps_a_small_class_apart():
    X, y = make_blobs([1940, 60], centers=[[0] * 5, [1] * 5], random_state=0)
    codes = SupervisedDiscreteHashing(8, hash_function="linear", random_state=0).fit_transform(X, y)
    assert mean_average_precision(codes[y == 1], codes, y[y == 1], y) > 0.15  # Chance is 0.03.


def test_a_linear_hash_function_of_more_columns_than_rows():
    X, y = make_blobs(60, 30_000, random_state=0)
    hasher = SupervisedDiscreteHashing(8, hash_function="linear", random_state=0)
    assert held_out_map(hasher, X, y) > 0.99


def test_classes_share_no_code_while_the_bits_have_room():
    X, y = make_blobs(600, 32, centers=100, random_state=0)
    assert (
        len(np.unique(SupervisedDiscreteHashing(8, random_state=0).fit_transform(X, y), axis=0))
        >= 100
    )


def test_the_default_keeps_noisy_clusters_as_well_as_light_diffusion():
    X, y = noisy_clusters(seed=1, n_rows=12_000)
    default = held_out_map(SpectralHashing(64, random_state=0), X, y)
    diffused = held_out_map(SpectralHashing(64, diffusion=2, random_state=0), X, y)
    assert default > max(diffused - 0.02, 0.6)


@pytest.mark.parametrize("seed", range(3))
def test_ten_digits_by_several_writers_do_not_pass_for_very_many_clusters(seed):
    X, y = load_digits(return_X_y=True)
    hasher = SpectralHashing(32, random_state=seed).fit(X[:1500])
    assert hasher.score(X[1500:], y[1500:]) > 0.77


def test_automatic_diffusion_keeps_many_clusters_apart():
    X, y = make_blobs(3000, 12, centers=80, cluster_std=3.2, random_state=0)
    auto, none, long = (
        held_out_map(SpectralHashing(16, diffusion=steps, random_state=0), X, y)
        for steps in ("auto", 0, 200)
    )
    assert auto > max(none - 0.03, long + 0.05)
