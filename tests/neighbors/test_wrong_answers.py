"""Inputs that once gave a wrong answer without a word."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import hadamard
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import FunctionTransformer

from mgbo_hash import (
    CompressedNeighbors,
    DriftWarning,
    HammingNeighbors,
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


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner_product"])
def test_drift_adds_up_over_small_batches_and_can_be_an_error(n_cells, metric):
    index = CompressedNeighbors(metric=metric, n_cells=n_cells).fit(ROWS[:1500])
    for part in np.array_split(ROWS[1500:], 50):
        index.partial_fit(part)
    with pytest.raises(DriftWarning, match="unlike the training rows.*Fit the index again"):
        for part in np.array_split(unit_rows(300, seed=5), 100):
            size = index.n_samples_fit_
            index.partial_fit(part)
    assert index.n_samples_fit_ == size


@BOTH
@pytest.mark.slow
def test_words_that_the_first_batch_never_had(n_cells):
    words = sparse.random_array((1600, 300), density=0.04, random_state=0, format="csr")
    old, new = (sparse.hstack(parts, "csr") for parts in [(words, 0 * words), (0 * words, words)])
    index = CompressedNeighbors(n_cells=n_cells).fit(old[:1400]).partial_fit(old[1400:])
    with pytest.warns(DriftWarning):
        index.partial_fit(new[:200])


def test_any_frozen_hasher_that_was_fitted_again_is_refused():
    hasher = SpectralHashing(16, random_state=0).fit(ROWS[:302])
    index = CompressedNeighbors(FrozenEstimator(hasher)).fit(ROWS).partial_fit(QUERIES)
    hasher.fit(ROWS[1:302])
    with pytest.raises(ValueError, match="fitted again"):
        index.partial_fit(QUERIES)


def test_a_stateless_hasher_warns_of_too_few_rows():
    index = CompressedNeighbors(FunctionTransformer(np.signbit)).fit(ROWS[:10])
    with pytest.warns(UserWarning, match="at most 10.*too few"):
        index.partial_fit(ROWS)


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
