"""Affinities, duplicates and class weights that used to give poor codes without a word."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import (
    cosine_distances,
    cosine_similarity,
    euclidean_distances,
    manhattan_distances,
    rbf_kernel,
)
from sklearn.neighbors import kneighbors_graph

from mgbo_hash import BinaryOrthogonalHashing, SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.hashers.graph.affinity import neighbor_graph, neighbor_laplacian, normalized
from mgbo_hash.optimize import LowRank, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def gaussian_links(width, unit=1.0):
    def affinity(X):
        links = kneighbors_graph(X, 10, mode="distance")
        links.data = unit * np.exp(-(links.data**2) / width)
        return links + links.T

    return affinity


def fit(affinity, X, is_precomputed):
    hasher = SpectralHashing(8, affinity=affinity, random_state=0)
    if is_precomputed:
        return hasher.set_params(affinity="precomputed").fit(affinity(X))
    return hasher.fit(X)


@pytest.mark.parametrize("is_precomputed", [False, True])
def test_too_narrow_a_kernel_is_refused(digits, is_precomputed):
    with pytest.raises(ValueError, match="single link.*widen"):
        fit(gaussian_links(10), digits[0], is_precomputed)


def test_tiny_weights_are_as_good_as_large_ones(digits):
    hasher = fit(gaussian_links(500, unit=1e-200), digits[0], is_precomputed=False)
    assert hasher.score(*digits) > 0.7


def test_a_kernel_that_leaves_only_the_diagonal_links_no_rows(digits):
    X = np.vstack([digits[0], digits[0][:5]])
    with pytest.raises(ValueError, match="diagonal, so it links no rows"):
        fit(lambda X: rbf_kernel(X, gamma=1), X, is_precomputed=False)


@pytest.mark.parametrize("is_precomputed", [False, True])
@pytest.mark.parametrize("affinity", [euclidean_distances, manhattan_distances, cosine_distances])
def test_distances_are_refused(digits, affinity, is_precomputed):
    with pytest.raises(ValueError, match="look like distances"):
        fit(affinity, digits[0][:200], is_precomputed)


@pytest.mark.parametrize("has_diagonal", [False, True])
@pytest.mark.parametrize("kernel", [cosine_similarity, lambda X: rbf_kernel(X, gamma=1e-3)])
def test_dense_similarities_do_not_warn(digits, kernel, has_diagonal):
    def affinity(X):
        return kernel(X) * (1 if has_diagonal else 1 - np.eye(len(X)))

    X, y = digits
    assert fit(affinity, X[:300], is_precomputed=False).score(X[300:], y[300:]) > 0.3


def test_copies_count_once_in_the_default_objective(digits):
    X, y = digits

    def mean_score(rows):
        hashers = [BinaryOrthogonalHashing(16, random_state=seed).fit(rows) for seed in range(3)]
        return np.mean([hasher.score(X[300:], y[300:]) for hasher in hashers])

    assert mean_score(np.repeat(X[:300], 11, axis=0)) > mean_score(X[:300]) - 0.06


def test_the_laplacian_with_copies_against_its_dense_definition():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30, 3)).astype(np.float32)
    sources = np.append(np.arange(30), rng.integers(30, size=50))
    copies = np.bincount(sources)[sources]
    affinity = normalized(neighbor_graph(points, 4)).toarray()[np.ix_(sources, sources)]
    expected = (np.eye(80) - affinity / np.sqrt(np.outer(copies, copies))) / 2
    found = neighbor_laplacian(points[sources], 4, rng) @ np.eye(80)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {3: 100, 4: 100}])
def test_class_weights_guide_the_sample(class_weight):
    X, y = make_blobs([2000, 2000, 2000, 20, 20], 8, random_state=0)
    hasher = SupervisedDiscreteHashing(
        8, class_weight=class_weight, max_samples=400, random_state=0
    )
    counts = np.bincount(y[hasher.fit(X, y).training_indices_])
    assert counts.sum() == 400
    assert counts[3:].min() >= 18
    assert counts[:3].min() > 90


@pytest.mark.slow
def test_a_repair_that_gives_up_reports_an_exact_balance():
    F = np.random.default_rng(0).normal(size=(28, 5))
    with pytest.warns(ConvergenceWarning, match="left is 0 in balance"):
        solve(LowRank(F), 28, 26, repair="exact", random_state=0)
