"""A graph or an objective of one's own, and the published algorithm, as estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsRegressor, kneighbors_graph

from mgbo_hash import BinaryOrthogonalHashing, SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.hashers import steps
from mgbo_hash.optimize import LowRank, RestrictedStiefel, mgbo, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def links(X):
    graph = kneighbors_graph(X, 8)
    return graph + graph.T


def label_regression(X, y):
    return LowRank(np.asarray(y)[:, None] == np.unique(y))


@pytest.mark.parametrize("hash_function", ["auto", KNeighborsRegressor()])
def test_a_graph_of_ones_own_codes_unseen_rows(digits, hash_function):
    X, y = digits
    hasher = SpectralHashing(16, affinity=links, hash_function=hash_function, random_state=0)
    assert pickle.loads(pickle.dumps(hasher.fit(X[::2]))).score(X[1::2], y[1::2]) > 0.6
    dense = clone(hasher).set_params(affinity=lambda X: 2.0**200 * links(X).toarray())
    assert_array_equal(dense.fit(X[::2]).transform(X), hasher.transform(X))


def test_isolated_rows_and_several_components():
    X, y = make_blobs(400, 8, centers=5, center_box=(-50, 50), random_state=0)
    keep = sparse.diags_array(1.0 * (np.arange(400) % 10 > 0))
    hasher = SpectralHashing(16, affinity=lambda X: keep @ links(X) @ keep, random_state=0)
    assert hasher.fit(X).score(X, y) > 0.95


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((50, 49)), r"shape \(50, 50\)"),
        (np.full((50, 50), np.nan), "NaN"),
        (-np.ones((50, 50)), "negative"),
        (np.tri(50), "not symmetric"),
        (np.zeros((50, 50)), "all zeros"),
    ],
)
def test_a_bad_affinity_is_named(digits, matrix, message, form):
    with pytest.raises(ValueError, match=message):
        SpectralHashing(4, affinity=lambda X: form(matrix)).fit(digits[0][:50])


def test_callables_get_the_sampled_rows_as_they_were_given(digits):
    frame, names, seen = pd.DataFrame(digits[0]), digits[1].astype(str).tolist(), []

    def objective(X, y):
        seen.extend([X, y])
        return label_regression(X, y)

    hasher = BinaryOrthogonalHashing(4, objective=objective, max_samples=202).fit(frame, names)
    assert seen[0].equals(frame.iloc[hasher.training_indices_])
    assert seen[1] == [names[row] for row in hasher.training_indices_]


@pytest.mark.parametrize("hash_function", ["rbf", "linear", KNeighborsRegressor()])
def test_the_objective_decides_what_is_retrieved(digits, hash_function):
    (X, y), noise = digits, LowRank(np.random.default_rng(0).normal(size=(400, 8)))
    scores = [
        BinaryOrthogonalHashing(8, objective=objective, hash_function=hash_function, random_state=0)
        .fit(X[:400], y[:400])
        .score(X[400:], y[400:])
        for objective in (label_regression, None, lambda X, y: noise)
    ]
    assert min(scores[:2]) > scores[2] + 0.15


def test_an_objective_that_returns_a_matrix_is_named(digits):
    with pytest.raises(TypeError, match=r"must return a callable.*Quadratic\(A\)"):
        BinaryOrthogonalHashing(objective=lambda X, y: X @ X.T).fit(*digits)


@pytest.mark.parametrize(
    "estimator", [BinaryOrthogonalHashing, SpectralHashing, SupervisedDiscreteHashing]
)
def test_the_published_algorithm_is_a_setting(estimator, digits, monkeypatch):
    expected = []

    def spy(objective, n, r, **options):
        rng = pickle.loads(pickle.dumps(options["random_state"]))
        x0 = RestrictedStiefel(n, r).random_point(rng, np.float32)
        expected.append(mgbo(objective, x0, max_iter=60).codes)
        return solve(objective, n, r, **options)

    monkeypatch.setattr(steps, "solve", spy)
    published = {"init": "random", "continuation": False, "repair": False, "max_iter": 60}
    hasher = estimator(8, random_state=0, **published)  # Fewer bits than classes.
    assert_array_equal(hasher.fit(*digits).training_codes_, expected[0])


def test_labels_that_cannot_be_meant_are_refused(digits):
    X, hasher = digits[0][:102], SupervisedDiscreteHashing(8, random_state=0)
    with pytest.raises(ValueError, match="class to itself.*continuous"):
        hasher.fit(X, np.linspace(0, 1, 102).astype(str))
    with pytest.raises(ValueError, match="unlabeled is 'Unknown', but y holds 'unknown'"):
        hasher.set_params(unlabeled="Unknown").fit(X, ["a", "b", "unknown"] * 34)


def test_a_collapsed_fit_is_refused_and_leaves_the_model_whole(digits):
    hasher = SupervisedDiscreteHashing(8, random_state=0)
    codes = hasher.fit_transform(*digits)
    with pytest.raises(ValueError, match="collapsed.*alpha"):
        hasher.set_params(alpha=1e12).fit(*digits)
    assert (hasher.transform(digits[0]) == codes).all()


def test_a_long_tail_of_classes_with_one_row_passes(digits):
    X, y = digits[0][:200], np.append(digits[1][:100], np.arange(10, 110))
    assert SupervisedDiscreteHashing(32, random_state=0).fit(X, y).score(X[:100], y[:100]) > 0.8
