"""Searches and scores whose defaults must follow the data, k and the size of the index."""

import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer, StandardScaler

from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    NeighborsTransformer,
    ReconstructiveHashing,
)
from mgbo_hash.metrics import map_scorer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def overlap(found, truth):
    return np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)])


@pytest.mark.slow
def test_tight_towns_on_a_map_give_scikit_learns_clusters(backend):
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, 151)
    towns = rng.choice(150, 4000, p=popularity / popularity.sum())
    X = rng.uniform(0, 1000, (150, 2))[towns] + rng.normal(0, 0.05, (4000, 2))
    ours = NeighborsTransformer(n_neighbors=10).fit_transform(X)
    exact = KNeighborsTransformer(n_neighbors=10).fit_transform(X)
    assert overlap(ours.indices.reshape(4000, -1), exact.indices.reshape(4000, -1)) > 0.995
    n_clusters = [DBSCAN(0.1, metric="precomputed").fit(one).labels_.max() for one in (ours, exact)]
    assert abs(n_clusters[0] - n_clusters[1]) <= 1


def test_the_transformer_takes_a_table(embeddings):
    table = pd.DataFrame(embeddings[:400]).add_prefix("x")
    transformer = NeighborsTransformer().fit(table)
    assert transformer.transform(table[:3]).indices[::6].tolist() == [0, 1, 2]
    assert transformer.transform(table[:0]).shape == (0, 400)


def test_automatic_probes_grow_with_k_and_with_a_mask():
    X = np.random.default_rng(0).normal(size=(12_100, 12))
    queries, X = np.split(X, [100])
    hasher = ReconstructiveHashing(24, repair=False, max_samples=2000, random_state=0)
    index = CompressedNeighbors(hasher, n_cells=300).fit(X)
    # The overlap for k=500 is about 0.97, and would be 0.79 with the probes for k=10.
    for k, where in [(10, None), (500, None), (10, np.arange(12_000) % 40 == 0)]:
        in_all_cells = index.kneighbors(queries, k, False, where=where, n_probes=300)
        assert overlap(index.kneighbors(queries, k, False, where=where), in_all_cells) > 0.95
    assert index.n_probes_ < index.set_params(n_neighbors=500).n_probes_ < 300


def test_a_tied_neighbor_is_no_miss():
    X = (np.random.default_rng(0).random((1000, 12)) < 0.5).astype(float)
    assert CompressedNeighbors(Binarizer()).fit(X).score(X) == 1
    assert map_scorer(Binarizer().fit(X), X) == pytest.approx(1)


def test_score_takes_weights_also_in_a_pipeline(embeddings):
    X = embeddings[:300]
    pipeline = make_pipeline(StandardScaler(), CompressedNeighbors()).fit(X)
    with sklearn.config_context(enable_metadata_routing=True):
        whole = pipeline.score(X)
    is_early = np.arange(300) < 100
    early, late = (pipeline.score(X, sample_weight=mask * 1.0) for mask in (is_early, ~is_early))
    assert early != late
    assert whole == pytest.approx((early + 2 * late) / 3)


def test_the_transformers_cosine_reaches_a_given_index(embeddings):
    X = embeddings[:300] * np.linspace(1, 1.5, 300)[:, None]
    graph = NeighborsTransformer(CompressedNeighbors(), metric="cosine").fit(X).transform(X[:5])
    assert_allclose(graph.data.reshape(5, 6), np.sort(cdist(X[:5], X, "cosine"))[:, :6], atol=1e-9)


def test_an_empty_batch_is_encoded_and_searched(fitted, digits):
    index = HammingNeighbors().fit(fitted.transform(digits[0]))
    codes = fitted.transform(digits[0][:0])
    assert index.kneighbors(codes)[1].shape == (0, 5)
    assert index.radius_neighbors(codes)[1].shape == (0,)


def test_the_size_of_a_model_counts_its_arrays(embeddings, fit_on_digits):
    hasher = ReconstructiveHashing(32, repair=False, random_state=0)
    index = CompressedNeighbors(hasher, n_cells=9).fit(embeddings[:300])
    before = sys.getsizeof(index)
    assert before > index.hasher_.decoder_.weights.nbytes
    assert sys.getsizeof(HammingNeighbors().fit(np.full((1000, 8), 7, np.uint8))) > 8000
    assert sys.getsizeof(fit_on_digits("rbf")) > fit_on_digits("rbf").training_codes_.nbytes
