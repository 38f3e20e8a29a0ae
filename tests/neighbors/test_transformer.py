"""NeighborsTransformer, in the place of scikit-learn's."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.cluster import DBSCAN, SpectralClustering
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer, NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    NeighborsTransformer,
    SpectralHashing,
    SupervisedDiscreteHashing,
)


@pytest.mark.filterwarnings("ignore:.*independent groups")
@parametrize_with_checks([NeighborsTransformer()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_scikit_learns(embeddings, metric, mode):
    X = embeddings[:330].astype(float)
    ours, theirs = (
        one(metric=metric, mode=mode).fit(X[:300]).transform(X[300:])
        for one in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert type(ours) is type(theirs) and ours.shape == theirs.shape
    assert_array_equal(ours.indptr, theirs.indptr)
    is_same = ours.indices == theirs.indices
    assert is_same.mean() > 0.95
    assert_allclose(ours.data[is_same], theirs.data[is_same])


@pytest.mark.parametrize("options", [{}, {"rerank": False}, {"index": HammingNeighbors()}])
def test_each_row_comes_first_at_a_stored_zero_even_among_copies(embeddings, options):
    X = np.sign(np.tile(embeddings[:30], (9, 1)))
    graph = NeighborsTransformer(**options).fit_transform(X)
    distances, indices = graph.data.reshape(270, 6), graph.indices.reshape(270, 6)
    assert_array_equal(indices[:, 0], np.arange(270))
    assert not distances[:, 0].any() and (np.diff(distances) >= 0).all()
    assert np.diff(np.sort(indices)).all()


@pytest.mark.slow
def test_before_manifolds_and_clusterings(digits):
    X = digits[0]
    for step in (
        TSNE(metric="precomputed", init="random", perplexity=10, max_iter=400, random_state=0),
        Isomap(n_neighbors=30, metric="precomputed"),
    ):
        embedded = make_pipeline(NeighborsTransformer(n_neighbors=31), step).fit_transform(X)
        assert trustworthiness(X, embedded) > 0.8
    spectral = SpectralClustering(10, affinity="precomputed_nearest_neighbors", random_state=0)
    for step in (DBSCAN(22, metric="precomputed"), spectral):
        ours, theirs = (
            make_pipeline(one(n_neighbors=15), clone(step)).fit_predict(X)
            for one in (NeighborsTransformer, KNeighborsTransformer)
        )
        assert adjusted_rand_score(ours, theirs) > 0.95


@pytest.mark.parametrize("hasher", [SpectralHashing, SupervisedDiscreteHashing])
def test_between_a_hasher_and_a_classifier(digits, hasher):
    (X, y), classifier = digits, KNeighborsClassifier(metric="precomputed")
    model = make_pipeline(
        hasher(16, random_state=0), NeighborsTransformer(HammingNeighbors()), classifier
    )
    assert model.fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.75


def test_inner_product_is_no_distance(digits):
    for options in (
        {"metric": "inner_product"},
        {"index": CompressedNeighbors(metric="inner_product")},
    ):
        with pytest.raises(ValueError, match="must be a distance"):
            NeighborsTransformer(**options).fit(digits[0])


def test_graphs_follow_the_sparse_interface():
    if "sparse_interface" not in sklearn.get_config():
        pytest.skip("this scikit-learn has only sparse matrices")
    X = np.eye(9)
    with sklearn.config_context(sparse_interface="sparray"):
        indexes = HammingNeighbors(), CompressedNeighbors(), NearestNeighbors()
        assert len({type(index.fit(X).kneighbors_graph(X)) for index in indexes}) == 1
