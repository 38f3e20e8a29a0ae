"""Inputs that once gave a wrong answer without a word."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    hamming_distances,
)
from mgbo_hash.codes.groups import Groups
from mgbo_hash.metrics import map_scorer
from mgbo_hash.optimize import LowRank

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOTH = pytest.mark.parametrize("n_cells", [None, 30])


def unit_rows(n, seed=0):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(64, 64)))[0]
    X = rng.normal(size=(n, 64)) / np.sqrt(np.arange(1, 65)) @ rotation
    return X / np.linalg.norm(X, axis=1, keepdims=True)


X, rng = unit_rows(2100), np.random.default_rng(1)
QUERIES, ROWS = np.split(X, [100])
SHARED = (X + 3 / 8) * rng.normal(1, 0.02, (2100, 1))


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    ("queries", "rows"),
    [
        (QUERIES, ROWS * np.where(np.arange(2000) % 130, 1, 3)[:, None]),
        (QUERIES, ROWS * np.where(np.arange(2000) < 1985, 1, 30)[:, None]),
        (SHARED[:100], SHARED[100:]),
    ],
    ids=["long rows", "long rows appended", "a shared mean"],
)
def test_inner_product_keeps_the_lengths(queries, rows, n_cells):
    index = CompressedNeighbors(metric="inner_product", n_cells=n_cells).fit(rows[:1500])
    found = index.partial_fit(rows[1500:]).kneighbors(queries, 10, rerank=rows)[1]
    assert np.mean(found[:, :, None] == np.argsort(-queries @ rows.T)[:, None, :10]) * 10 > 0.85


@BOTH
def test_zero_rows_are_no_match_under_inner_product(n_cells):
    rows = SHARED[:600] * (np.arange(600) >= 20)[:, None]
    index = CompressedNeighbors(metric="inner_product", n_cells=n_cells).fit(rows)
    assert index.kneighbors(SHARED[600:700], 50)[1].min() >= 20 and not index.reconstruct(0).any()


def test_masked_values_are_refused_everywhere():
    index, signs = CompressedNeighbors().fit(ROWS[:200]), FunctionTransformer(np.sign)
    hidden = np.ma.masked_array(ROWS[:200], np.eye(200, 64))
    for call in (
        SpectralHashing().fit,
        index.hasher_.transform,
        copy.copy(index).partial_fit,
        index.kneighbors,
        LowRank,
        lambda rows: index.kneighbors(list(rows)),
        lambda rows: index.kneighbors(QUERIES, rerank=rows),
        lambda rows: hamming_distances(rows > 0),
        lambda rows: map_scorer(signs, ROWS[:200], None, np.abs(rows[:, 0])),
    ):
        with pytest.raises(ValueError, match="masked values"):
            call(hidden)


def test_rerank_may_have_a_column_named_chunks():
    frame = pd.DataFrame(ROWS[:200]).add_prefix("x").rename(columns={"x0": "chunks"})
    found = CompressedNeighbors().fit(frame).kneighbors(frame, 1, rerank=frame)
    assert_array_equal(found, [np.zeros((200, 1)), np.arange(200)[:, None]])


def test_large_tied_groups_are_left_to_the_plain_scan(monkeypatch):
    codes, results, expand = np.tile(hadamard(32), (100, 1)), [], Groups.expand
    monkeypatch.setattr(
        Groups, "expand", lambda *task: results.append(expand(*task)) or results[-1]
    )
    found = HammingNeighbors(200).fit(codes).kneighbors(codes[:256])[1]
    assert_array_equal(found, np.argsort(-codes[:256] @ codes.T, kind="stable")[:, :200])
    assert results and not any(results)


def overlap(found, distances):
    return np.mean(found[:, :, None] == distances.argsort()[:, None, :10]) * 10


def test_the_defaults_suit_clusters_and_skewed_columns():
    blobs, _ = make_blobs(2100, 64, centers=20, random_state=0)
    found = CompressedNeighbors().fit(blobs[100:]).kneighbors(blobs[:100], 10, False)
    assert overlap(found, cdist(blobs[:100], blobs[100:])) > 0.6
    table = rng.lognormal(0, 2, (2100, 16))
    index = CompressedNeighbors().fit(table[100:])
    found = index.kneighbors(table[:100], 10, False, rerank=table[100:])
    assert overlap(found, cdist(table[:100], table[100:])) > 0.98


@BOTH
def test_long_rows_and_a_zero_row_keep_their_lengths(n_cells):
    rows = ROWS[:600] * np.where(np.arange(600) % 100, 1, 8)[:, None]
    rows[5] = 0
    index = CompressedNeighbors(n_cells=n_cells).fit(rows)
    lengths = np.linalg.norm(index.reconstruct(np.arange(600)), axis=1)
    assert np.allclose(lengths[::100], 8, rtol=0.05)
    assert lengths[5] < (0.001 if n_cells else 0.05)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("is_frozen", [False, True])
def test_cosine_ignores_the_lengths_whatever_the_hasher(form, is_frozen):
    rows = form(ROWS[:1000] * np.random.default_rng(0).lognormal(0, 1.5, (1000, 1)))
    queries = form(QUERIES)
    if form is pd.DataFrame:
        rows, queries = rows.add_prefix("x"), queries.add_prefix("x")
    hasher = ReconstructiveHashing(64, repair=False, random_state=0)
    hasher = FrozenEstimator(hasher.fit(rows)) if is_frozen else make_pipeline(hasher)
    found = CompressedNeighbors(hasher, metric="cosine").fit(rows).kneighbors(queries, 10, False)
    assert overlap(found, cdist(QUERIES, ROWS[:1000])) > 0.5


@pytest.mark.parametrize("wrap", [FrozenEstimator, lambda one: make_pipeline(FrozenEstimator(one))])
def test_an_index_keeps_its_frozen_hasher_as_it_was(wrap):
    hasher = SpectralHashing(16, affinity="linear", random_state=0).fit(ROWS[:90])
    index = CompressedNeighbors(wrap(hasher)).fit(ROWS)
    hasher.fit(ROWS[90:180])
    assert_array_equal(index.partial_fit(ROWS).codes_[2000:], index.codes_[:2000])


def test_a_hasher_of_graphs_is_refused():
    with pytest.raises(ValueError, match="takes a graph.*HammingNeighbors"):
        CompressedNeighbors(SpectralHashing(affinity="precomputed")).fit(np.eye(50, k=1))


@pytest.fixture(scope="module")
def topics():
    """Queries, rows and the rows' topics, and an index under each metric that probes few cells."""
    X, y = make_blobs(12_100, 16, centers=100, cluster_std=3, random_state=0)
    hasher = ReconstructiveHashing(32, repair=False, max_samples=2000, random_state=0)
    fit = cache(lambda metric: CompressedNeighbors(hasher, metric=metric).fit(X[100:]))
    return X[:100], X[100:], y[100:], fit


@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
def test_removed_rows_do_not_steer_the_probes(topics, metric, backend):
    queries, _, labels, fit = topics
    index = fit(metric)
    long_rows = 300 * np.random.default_rng(0).normal(size=(50, 16))
    emptied = copy.copy(index).partial_fit(long_rows).remove(12_000 + np.arange(50))
    assert_array_equal(
        emptied.kneighbors(queries, n_probes=9), index.kneighbors(queries, n_probes=9)
    )

    is_kept = labels < 10
    thinned = copy.copy(index).remove(np.flatnonzero(~is_kept))
    found = thinned.kneighbors(queries, 10, False)
    assert_array_equal(found, index.kneighbors(queries, 10, False, where=is_kept))
    in_all_cells = thinned.kneighbors(queries, 10, False, n_probes=index.n_cells_)
    assert np.mean(found[:, :, None] == in_all_cells[:, None]) * 10 > 0.97


def test_the_probes_allow_for_excluded_rows(topics, backend):
    queries, rows, _, fit = topics
    index = fit("inner_product")
    counts = np.resize([0, 100, 1500], (100, 1))
    exclude = sparse.csr_array((-queries @ rows.T).argsort().argsort() < counts)
    found = index.kneighbors(queries, 10, False, exclude=exclude)
    in_all_cells = index.kneighbors(queries, 10, False, exclude=exclude, n_probes=index.n_cells_)
    assert np.mean(found[:, :, None] == in_all_cells[:, None]) * 10 > 0.95
    assert_array_equal(index.kneighbors(queries[1:2], 10, False, exclude=exclude[[1]]), found[1:2])
