"""The inverted file, against a brute-force search of what it reconstructs."""

import copy
import sys
from functools import cache

import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.frozen import FrozenEstimator
from sklearn.metrics.pairwise import cosine_distances
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import Binarizer, normalize
from threadpoolctl import threadpool_limits

from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, SupervisedDiscreteHashing

METRICS = {"euclidean": cdist, "cosine": cosine_distances, "inner_product": lambda a, b: -a @ b.T}
ALL = 2**16


def cells(metric="euclidean", n_cells=40, n_bits=36, **options):
    hasher = ReconstructiveHashing(n_bits, repair=False, random_state=0)
    return CompressedNeighbors(hasher, metric=metric, n_cells=n_cells, **options)


def recall(index, queries, rows, **options):
    truth = METRICS[index.metric](queries.astype(float), rows.astype(float)).argsort()[:, :10]
    return np.mean(index.kneighbors(queries, 10, **options)[1][:, :, None] == truth[:, None]) * 10


def assert_brute_force(index, queries, k=10, where=slice(None), **options):
    rows = np.arange(index.n_samples_fit_)[where]
    exact = METRICS[index.metric](queries.astype(float), index.reconstruct(rows))
    mask = None if isinstance(where, slice) else where
    distances, indices = index.kneighbors(queries, k, where=mask, **{"n_probes": ALL} | options)
    assert_allclose(distances, np.sort(exact)[:, :k], rtol=1e-7, atol=1e-9)
    assert_allclose(distances, np.take_along_axis(exact, rows.searchsorted(indices), 1), 1e-7, 1e-9)
    assert np.diff(np.sort(indices)).all()


@pytest.fixture(scope="module")
def fitted_cells(embeddings):
    X = embeddings * np.resize([1, 1.3, 2], (2000, 1))
    return cache(lambda metric: (cells(metric).fit(X[:1500]).partial_fit(X[1500:1900]), X))


@pytest.mark.parametrize("metric", METRICS)
def test_all_cells_probed_is_brute_force(fitted_cells, metric, backend):
    index, X = fitted_cells(metric)
    for queries in (X[1900:], 3 * X[:1]):
        assert_brute_force(index, queries)
    assert_brute_force(index, X[1900:], where=np.arange(1900) % 7 == 0)
    assert_brute_force(index, X[:2], 1900, n_probes=1)


def test_tight_clusters_are_ranked_as_by_brute_force():
    X = make_blobs(900, 16, centers=10, cluster_std=0.01, random_state=0)[0]
    assert_brute_force(cells(n_cells=30).fit(X[:800]), X[800:])


@pytest.mark.parametrize("metric", METRICS)
def test_the_default_probes_lose_little(fitted_cells, metric):
    index, X = fitted_cells(metric)
    own, one, every = (
        recall(index, X[1900:], X[:1900], rerank=X[:1900], n_probes=n) for n in (None, 1, ALL)
    )
    assert own > every - 0.02 > 0.85 and one < own


def test_cells_beat_one_cell_at_the_same_bits(embeddings):
    flat, inverted = (
        cells("cosine", *one).fit(embeddings[:1200]).clear() for one in [(None, 32), ("auto", 32)]
    )
    for index in (flat, inverted):
        index.partial_fit(embeddings[1200:1900])
    task = embeddings[1900:], embeddings[1200:1900]
    assert recall(inverted, *task) > recall(flat, *task) + 0.02


def test_a_list_is_never_short_however_few_rows_are_allowed(fitted_cells, backend):
    index, X = fitted_cells("euclidean")
    allowed = np.random.default_rng(0).permutation(1900) < 10
    assert_brute_force(index, X[1900:], where=allowed, n_probes=1)
    assert_brute_force(
        copy.copy(index).remove(np.flatnonzero(~allowed)), X[1900:], where=allowed, n_probes=1
    )


def test_ties_go_to_the_lower_index_across_cells(fitted_cells, backend):
    index, X = fitted_cells("inner_product")
    assert index.kneighbors(0 * X[:1], n_probes=ALL)[1].tolist() == [[0, 1, 2, 3, 4]]


@pytest.mark.parametrize("metric", METRICS)
def test_no_batch_thread_or_save_changes_anything(fitted_cells, metric, backend):
    index, X = fitted_cells(metric)
    expected, grown = index.kneighbors(X[1900:], n_probes=3), copy.copy(index).clear()
    with threadpool_limits(1):
        for part in np.split(X[:1900], [1, 2, 35, 700, 1890]):
            grown.partial_fit(part)
        assert_array_equal(grown.codes_, index.codes_)
        assert_array_equal(grown.cells_, index.cells_)
        assert_array_equal(
            np.hstack([grown.kneighbors(row[None], n_probes=3) for row in X[1900:]]), expected
        )
    data = skops.io.dumps(grown)
    loaded = skops.io.loads(data, skops.io.get_untrusted_types(data=data))
    assert_array_equal(loaded.kneighbors(X[1900:], n_probes=3), expected)


@pytest.mark.parametrize("n_cells", [None, 20])
def test_a_far_offset_under_cosine_does_not_depend_on_the_batch(embeddings, n_cells):
    X = embeddings[:500].astype(float) + 1e5
    index = CompressedNeighbors(metric="cosine", n_cells=n_cells).fit(X)
    alone = np.vstack([index.kneighbors(row[None], rerank=X)[1] for row in X[:40]])
    assert_array_equal(index.kneighbors(X[:40], rerank=X)[1], alone)


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * 1e-150,
        lambda X: X * 1e150,
        lambda X: X + 1e9,
        lambda X: np.vstack([X[:-1], 1e200 * X[:1]]),
    ],
)
def test_units_an_offset_and_a_wild_row_cost_no_recall(embeddings, change):
    X = embeddings[:900].astype(float)
    truth = cdist(X[:100], X[100:-1]).argsort()[:, :10, None]
    plain, changed = (
        np.mean(cells(n_cells=20).fit(rows[100:]).kneighbors(rows[:100], 10)[1][:, None] == truth)
        * 10
        for rows in (X, change(X))
    )
    assert changed > plain - 0.04


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_distinct", [1, 3, 20])
def test_more_cells_than_distinct_rows_and_zero_vectors(embeddings, metric, n_distinct):
    X = np.tile(np.vstack([embeddings[:n_distinct], np.zeros(64)]), (15, 1))
    index = cells(metric, 500, 16).fit(X)
    assert index.n_cells_ <= n_distinct + 1
    assert_allclose(index.reconstruct(np.arange(len(X))), X, atol=0.002)
    assert_brute_force(index, embeddings[:5])


def test_any_hasher_and_sparse_rows(digits):
    X, y = digits
    for hasher in (SupervisedDiscreteHashing(16, random_state=0), Binarizer()):
        index = CompressedNeighbors(hasher, n_cells=60).fit(sparse.csr_array(X), y)
        assert_brute_force(index, X[:9])
        assert np.var(index.reconstruct(np.arange(600)) - X) < 0.6 * X.var(axis=0).mean()


def test_what_cells_cannot_do_is_refused_with_the_way_out(fitted_cells):
    index, X = fitted_cells("euclidean")
    with pytest.raises(ValueError, match="frozen.*n_cells=None"):
        CompressedNeighbors(FrozenEstimator(index.hasher_), n_cells=4).fit(X)
    with pytest.raises(ValueError, match="sparse columns.*TruncatedSVD"):
        cells().fit(sparse.eye_array(50, 10**5))
    for options in ({"n_cells": 0}, {"n_cells": "many"}, {"n_probes": 0}, {"random_state": "x"}):
        with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} .*must be"):
            CompressedNeighbors(**options).fit(X)


def test_score_is_the_recall_among_the_rows_and_tunes_the_hasher(fitted_cells):
    index, X = fitted_cells("cosine")
    found = copy.copy(index).clear().partial_fit(X[:200]).kneighbors(X[:200], 6)[1]
    truth = cosine_distances(X[:200]).argsort()[:, 1:6]
    hits = [
        np.isin(true, own[own != row][:5])
        for row, (true, own) in enumerate(zip(truth, found, strict=True))
    ]
    assert index.score(X[:200]) == pytest.approx(np.mean(hits)) and index.n_samples_fit_ == 1900
    search = GridSearchCV(clone(index), {"hasher__n_bits": [8, 64]}, cv=2, refit=False)
    assert search.fit(X[:600]).best_params_ == {"hasher__n_bits": 64}


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, ">f4"])
def test_reranking_reads_a_memory_map_of_any_float_type(fitted_cells, dtype, tmp_path, backend):
    index, X = fitted_cells("cosine")
    rows = X[:1900].astype(dtype)
    np.save(tmp_path / "rows.npy", rows)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    expected = index.kneighbors(X[1900:], rerank=rows.astype(np.longdouble))
    assert_array_equal(index.kneighbors(X[1900:], rerank=mapped), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [(np.inf, "infinity"), (np.nan, "NaN"), (slice(1, None), "63 features"), (0, "Expected 2D")],
)
def test_an_ordinary_array_gets_the_usual_errors(fitted_cells, change, message):
    index, X = fitted_cells("cosine")
    query = X[:1] + change if isinstance(change, float) else X[:1, change]
    with pytest.raises(ValueError, match=message):
        index.kneighbors(query)


@pytest.mark.parametrize(
    ("metric", "n_cells", "n_bytes"),
    [
        ("euclidean", 9, 8),
        ("cosine", None, 4),
        ("inner_product", 9, 12),
        ("inner_product", None, 6),
    ],
)
def test_the_bytes_of_a_row_beside_its_code(embeddings, metric, n_cells, n_bytes):
    index = cells(metric, n_cells, n_bits=32).fit(embeddings[:640]).partial_fit(embeddings[:640])
    before = sys.getsizeof(index)
    index.partial_fit(embeddings[:1920])
    assert sys.getsizeof(index) - before == (4 + n_bytes) * 1920


@pytest.mark.parametrize("metric", METRICS)
def test_a_row_is_its_centroid_plus_its_length_in_its_codes_direction(embeddings, metric):
    X = embeddings[:500].astype(float) * np.resize([1, 1.3, 9], (500, 1))
    index = cells(metric, n_cells=7).fit(X)
    quantizer = index._fitted_state().model.quantizer
    centroids = quantizer.cells.frame.leave(quantizer.cells.centroids(index.cells_))
    directions = index.hasher_.inverse_transform(index.codes_)
    X = normalize(X) if metric == "cosine" else X
    if metric == "inner_product":
        axes = normalize(centroids)
        centroids = np.sum(X * axes, axis=1, keepdims=True) * axes
        directions -= np.sum(directions * axes, axis=1, keepdims=True) * axes
    lengths = np.linalg.norm(X - centroids, axis=1, keepdims=True)
    expected = centroids + lengths * normalize(directions)
    expected = normalize(expected) if metric == "cosine" else expected
    errors = np.linalg.norm(index.reconstruct(np.arange(500)) - expected, axis=1, keepdims=True)
    assert (errors < 0.003 * lengths + 1e-9).all()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_codes_that_decode_to_short_offsets_are_ranked_as_by_brute_force(digits, metric, backend):
    X, y = digits
    hasher = SupervisedDiscreteHashing(16, random_state=1)
    index = CompressedNeighbors(hasher, metric=metric, n_cells=5).fit(X[:400], y[:400])
    assert_brute_force(index, X[400:], k=5)
