"""CompressedNeighbors, against a brute-force search of the decoded or the original rows."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import cosine_distances
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Binarizer, FunctionTransformer, StandardScaler, normalize
from sklearn.utils.estimator_checks import parametrize_with_checks

from mgbo_hash import (
    CompressedNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
)
from mgbo_hash.neighbors.compressed import model

METRICS = {"euclidean": cdist, "cosine": cosine_distances, "inner_product": lambda a, b: -a @ b.T}
SHAPES = {
    "unit": lambda X: X,
    "shifted sphere": lambda X: 40 * X + 9,
    "uneven": lambda X: X * np.resize([1, 1.3, 2], (len(X), 1)) + 0.1,
}


def hasher(n_bits=36):
    return ReconstructiveHashing(n_bits, random_state=0)


def assert_brute_force(found, queries, rows, metric="euclidean", least=1.0):
    distances, indices = found
    exact = METRICS[metric](np.asarray(queries, float), np.asarray(rows, float))
    assert_allclose(distances, np.take_along_axis(exact, indices, 1), rtol=1e-9, atol=1e-9)
    assert np.isclose(distances, np.sort(exact)[:, : indices.shape[1]], 1e-9, 1e-9).mean() >= least
    assert np.diff(np.sort(indices)).all()


def decoded(index):
    return index.reconstruct(np.arange(index.n_samples_fit_))


def at_true_lengths(rows, X, mean):
    """Decoded rows, each as far from the mean as its original is."""
    return mean + normalize(rows - mean) * np.linalg.norm(X - mean, axis=1, keepdims=True)


@pytest.fixture(scope="module")
def index(embeddings):
    return CompressedNeighbors(FrozenEstimator(hasher().fit(embeddings))).fit(embeddings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*independent groups")
@parametrize_with_checks([CompressedNeighbors(), CompressedNeighbors(n_cells=None)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_ranks_the_decoded_rows(embeddings, shape, backend):
    X = SHAPES[shape](embeddings)
    frozen = FrozenEstimator(hasher().fit(X))
    for metric in METRICS:
        index = CompressedNeighbors(frozen, metric=metric).fit(X[50:])
        for queries in (X[:50], X[:1], 3 * X[:2]):
            assert_brute_force(index.kneighbors(queries, 10), queries, decoded(index), metric, 0.99)
        assert_brute_force(index.kneighbors(X[:2], 1950), X[:2], decoded(index), metric)


def test_ties_go_to_the_lower_index(embeddings, index, backend):
    repeated = CompressedNeighbors(index.hasher_)
    repeated.fit(np.tile(embeddings[:7], (300, 1)))
    for options in ({}, {"rerank": np.tile(embeddings[:7], (300, 1))}):
        distances, indices = repeated.kneighbors(embeddings[:7], 20, **options)
        assert_array_equal(indices, np.arange(140).reshape(20, 7).T)
        assert not np.ptp(distances, axis=1).any()


@pytest.mark.parametrize(
    "other",
    [
        SpectralHashing(20, affinity="linear", random_state=0),
        SupervisedDiscreteHashing(20, random_state=0),
        Binarizer(threshold=8),
    ],
    ids=lambda other: type(other).__name__,
)
def test_another_hasher_gets_a_least_squares_decoder(digits, other):
    X, y = digits
    index = CompressedNeighbors(other).fit(X, y)
    bits = np.where(index.hasher_.transform(X) > 0, 1.0, -1.0)
    rows = Ridge(1e-3).fit(bits, X).predict(bits)  # Just enough to settle repeated bits.
    assert index.n_cells_ == 1
    assert_allclose(decoded(index), at_true_lengths(rows, X, X.mean(axis=0)), atol=0.1)
    assert not hasattr(other, "n_features_in_")


def test_a_pipeline_decodes_by_its_own_inverse_transform(digits):
    frame = pd.DataFrame(digits[0]).add_prefix("pixel")
    index = CompressedNeighbors(make_pipeline(StandardScaler(), PCA(30), hasher())).fit(frame)
    rows = index.hasher_.inverse_transform(index.hasher_.transform(frame))
    mean = index.hasher_.inverse_transform([[1] * 36, [-1] * 36]).mean(axis=0)
    assert_allclose(decoded(index), at_true_lengths(rows, digits[0], mean), atol=0.1)
    shuffled = frame.iloc[:, ::-1]
    assert not index.kneighbors(frame[:40], 1, rerank=shuffled)[0].any()


def test_partial_fit_appends_whatever_the_batches(embeddings, index):
    grown = CompressedNeighbors(index.hasher_).partial_fit(embeddings[:1])
    twin = copy.copy(grown.partial_fit(embeddings[1:900]))
    for part in np.array_split(embeddings[900:], 30):
        grown.partial_fit(part)
        twin.partial_fit(part[::-1])
    assert_array_equal(grown.codes_, index.codes_)
    assert_brute_force(
        grown.kneighbors(embeddings[:40]), embeddings[:40], decoded(index), least=0.99
    )


def test_rows_unlike_the_first_ones_are_still_ranked_as_decoded(embeddings, index):
    odd = np.vstack([np.zeros(64), 1e6 * embeddings[:20], embeddings[:20] / 100])
    grown = copy.copy(index).partial_fit(odd)
    assert_brute_force(
        grown.kneighbors(embeddings[:40]), embeddings[:40], decoded(grown), least=0.99
    )


def test_a_failed_fit_leaves_the_index_as_it_was(embeddings, index, monkeypatch):
    index, calls = copy.deepcopy(index), []
    before = pickle.dumps(index)

    def fail_late(self, X, transform=ReconstructiveHashing.transform):
        calls.append(X)
        if len(calls) > 2:
            raise KeyboardInterrupt
        return transform(self, X)

    with pytest.raises(ValueError, match="NaN"):
        index.partial_fit(np.vstack([embeddings, np.full(64, np.nan)]))
    with pytest.raises(ValueError, match="63 features"):
        index.partial_fit(embeddings[:, 1:])
    monkeypatch.setattr(model, "CHUNK_ROWS", 100)
    monkeypatch.setattr(ReconstructiveHashing, "transform", fail_late)
    for method, X in [(index.partial_fit, embeddings), (index.fit, embeddings[:300])]:
        with pytest.raises(KeyboardInterrupt):
            method(X)
    assert pickle.dumps(index) == before


def test_where_searches_only_the_allowed_rows(embeddings, index):
    mask, queries = np.arange(2000) % 70 == 3, embeddings[:30]
    for rerank, rows in [(None, decoded(index)), (embeddings, embeddings)]:
        distances, indices = index.kneighbors(queries, where=mask, rerank=rerank)
        assert mask[indices].all()
        assert_brute_force((distances, indices // 70), queries, rows[mask])


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("dtype", "unit", "shift"), [("u1", 15, 0), ("i1", 15, -120), ("f2", 4000, 0)]
)
def test_reranking_a_memory_map_is_exact(digits, tmp_path, metric, dtype, unit, shift):
    np.save(tmp_path / "X.npy", (digits[0][:200] * unit + shift).astype(dtype))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    index = CompressedNeighbors(hasher(8), metric=metric).fit(X)
    assert_brute_force(index.kneighbors(X[:20], rerank=X, n_candidates=10**6), X[:20], X, metric)


@pytest.mark.parametrize("metric", METRICS)
def test_sparse_rows_and_queries_with_unseen_columns(digits, metric):
    X, queries = digits[0] * (np.arange(64) < 50), digits[0][:20]
    index = CompressedNeighbors(hasher(), metric=metric).fit(sparse.csr_array(X))
    found = index.kneighbors(sparse.coo_array(queries))
    assert_brute_force(found, queries, decoded(index), metric)
    found = index.kneighbors(queries, rerank=sparse.csc_array(X), n_candidates=600)
    assert_brute_force(found, queries, X, metric)


def test_a_zero_vector_is_at_cosine_distance_one_from_all(embeddings):
    X = np.vstack([np.zeros(64), embeddings[:99]])
    index = CompressedNeighbors(metric="cosine").fit(X)
    distances, indices = index.kneighbors(X[:1], 3)
    assert (distances.tolist(), indices.tolist()) == ([[1, 1, 1]], [[0, 1, 2]])
    assert_brute_force(index.kneighbors(X[:3], 100, rerank=X), X[:3], X, "cosine")


def test_the_graph_holds_the_neighbors(embeddings, index):
    distances, indices = index.kneighbors(embeddings[:9])
    graph = index.kneighbors_graph(embeddings[:9], mode="distance")
    assert graph.shape == (9, 2000) and graph.nnz == 45
    assert_array_equal(np.take_along_axis(graph.toarray(), indices, 1), distances)
    assert_array_equal(index.kneighbors_graph(embeddings[:9]).toarray(), graph.toarray() > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": 2001}, "holds only 2000"),
        ({"where": np.arange(2000) < 4}, "where allows only 4"),
        ({"where": np.ones(1999, bool)}, "where must have one entry for each of the 2000"),
        ({"where": np.arange(2000)}, "boolean mask"),
        ({"rerank": np.ones((1999, 64))}, r"rerank must .* \(2000, 64\)"),
        ({"rerank": np.full((2000, 64), np.nan)}, "rerank contains NaN"),
        ({"rerank": np.ones((2000, 64)), "n_candidates": 4}, "n_candidates == 4, must be >= 5"),
        ({"rerank": True}, "rerank must be the original rows"),
        ({"rerank": "vectors.npy"}, "mmap_mode"),
        ({"n_candidates": 40}, "pass rerank"),
    ],
)
def test_bad_searches(embeddings, index, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        index.kneighbors(embeddings[:2], **options)


def test_bad_indexes(embeddings):
    with pytest.raises(NotFittedError):
        CompressedNeighbors().kneighbors(embeddings)
    for options in ({"metric": "l1"}, {"hasher": "itq"}, {"n_neighbors": 0}):
        with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} .*must be"):
            CompressedNeighbors(**options).fit(embeddings)
    with pytest.raises(ValueError, match="hasher's transform must hold only"):
        CompressedNeighbors(StandardScaler()).fit(embeddings)


@pytest.mark.slow
def test_a_memory_map_is_indexed_in_chunks_with_progress(embeddings, tmp_path, capsys):
    np.save(tmp_path / "X.npy", np.tile(embeddings, (100, 1)))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    index = CompressedNeighbors(FrozenEstimator(hasher(16).fit(embeddings)), verbose=True)
    tracemalloc.start()
    index.fit(X).kneighbors(X[:5], rerank=X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert "indexing" in capsys.readouterr().err


@pytest.mark.parametrize(
    "other",
    [
        FunctionTransformer(np.sign),
        FunctionTransformer(lambda X: np.packbits(X > 0, axis=1)),
        make_pipeline(FunctionTransformer(), PCA(64), FunctionTransformer(np.sign)),
    ],
)
def test_an_inverse_transform_that_inverts_nothing_is_not_used(embeddings, other):
    distances, indices = CompressedNeighbors(other).fit(embeddings).kneighbors(embeddings[:50], 1)
    assert indices.ravel().tolist() == list(range(50)) and distances.max() < 0.9


@pytest.mark.parametrize("offset", [10, 300, 3000])
def test_cosine_in_a_narrow_cone(embeddings, offset):
    X = 8.0 * embeddings[:600].astype(float) + offset
    index = CompressedNeighbors(hasher().set_params(metric="cosine"), metric="cosine").fit(X)
    exact = cosine_distances(X[:40], decoded(index))
    assert np.mean(index.kneighbors(X[:40], 10)[1] == exact.argsort()[:, :10]) > 0.97
