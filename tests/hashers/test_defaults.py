"""A quick check that each estimator retrieves well with its defaults, for unseen queries."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.neighbors import kneighbors_graph

from benchmarks.data import split
from mgbo_hash import (
    BinaryOrthogonalHashing,
    CompressedNeighbors,
    NeighborsTransformer,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
)
from mgbo_hash.metrics import link_scorer, mean_average_precision, neighbor_recall

# Under these settings the solver gives the signs of its random start.
NOISE = {"init": "random", "continuation": False, "repair": False, "max_iter": 1}


@pytest.fixture(scope="module")
def data(digits):
    return split(*digits, seed=0)


@pytest.fixture(scope="module")
def truth(data):
    return cdist(data.X_query, data.X).argsort()[:, :10]


def recall(found, truth):
    return np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)])


@pytest.mark.parametrize(
    ("estimator", "least"),
    [(SpectralHashing, 0.8), (SupervisedDiscreteHashing, 0.97), (BinaryOrthogonalHashing, 0.4)],
)
def test_rows_of_the_same_class_come_first(estimator, least, data):
    hasher = estimator(random_state=0)
    database = hasher.fit_transform(data.X, data.y)
    queries = hasher.transform(data.X_query)
    assert mean_average_precision(queries, database, data.y_query, data.y) > least


def test_the_linear_affinity_finds_true_neighbors(data, truth):
    hasher = SpectralHashing(affinity="linear", random_state=0).fit(data.X)
    codes = hasher.transform(data.X_query), hasher.transform(data.X)
    assert neighbor_recall(*codes, truth, k=10) > 0.55


def test_decoded_rows_find_true_neighbors(data, truth):
    hasher = ReconstructiveHashing(random_state=0).fit(data.X)
    decoded = hasher.inverse_transform(hasher.transform(data.X))
    assert recall(cdist(data.X_query, decoded).argsort()[:, :10], truth) > 0.74


@pytest.mark.parametrize("n_cells", [None, "auto"])
def test_the_compressed_index_finds_true_neighbors(n_cells, data, truth):
    index = CompressedNeighbors(n_cells=n_cells).fit(data.X)
    assert recall(index.kneighbors(data.X_query, 10, return_distance=False), truth) > 0.85


def test_the_transformer_finds_true_neighbors(data, truth):
    graph = NeighborsTransformer(n_neighbors=10, mode="connectivity").fit(data.X)
    assert recall(graph.transform(data.X_query).indices.reshape(-1, 10), truth) > 0.97


@pytest.mark.parametrize(
    ("hasher", "most"),
    [
        (SpectralHashing(), 0.48),
        (SpectralHashing(affinity="linear"), 0.87),
        (SupervisedDiscreteHashing(), 0.8),
        (BinaryOrthogonalHashing(), 0.25),
        (ReconstructiveHashing(), 0.87),
    ],
    ids=repr,
)
def test_the_solver_reaches_an_objective_that_noise_does_not(hasher, most, data):
    X, y = data.X[:500], data.y[:500]
    solved = clone(hasher).set_params(random_state=0).fit(X, y)
    noise = clone(solved).set_params(**NOISE).fit(X, y)
    assert solved.objective_ < most < noise.objective_


def test_the_solver_predicts_links_that_noise_does_not(digits):
    graph = kneighbors_graph(digits[0], 10)
    graph = graph + graph.T
    known, new = graph[:500, :500], graph[500:, :500]
    solved = SpectralHashing(affinity="precomputed", random_state=0).fit(known)
    noise = clone(solved).set_params(diffusion=0, **NOISE).fit(known)
    assert link_scorer(solved, new) > 0.25 > 5 * link_scorer(noise, new)
