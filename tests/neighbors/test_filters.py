"""The arguments that go beside the queries: exclude, where and rerank."""

import copy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from mgbo_hash import CompressedNeighbors, HammingNeighbors, ReconstructiveHashing
from mgbo_hash._support import lazy

X = np.random.default_rng(0).normal(size=(500, 16))
HASHER = ReconstructiveHashing(24, random_state=0)
KINDS = {
    "hamming": (HammingNeighbors(), np.sign(X)),
    "grouped": (HammingNeighbors(), np.sign(X[:, :3])),
    "flat": (CompressedNeighbors(HASHER, n_cells=None), X),
    "cells": (CompressedNeighbors(HASHER, n_cells=20, n_probes=20), X),
}


@cache
def fitted(kind):
    """The index, its rows, and all distances between those as the index sees them."""
    template, rows = KINDS[kind]
    index = copy.deepcopy(template).fit(rows)
    if isinstance(index, HammingNeighbors):
        return index, rows, cdist(rows, rows, "cityblock") / 2
    return index, rows, cdist(rows, index.reconstruct(np.arange(len(rows))))


def assert_nearest(found, distances, is_allowed):
    distances = np.where(is_allowed, distances, np.inf)
    rows = np.argsort(distances, kind="stable")[:, : found[1].shape[1]]
    assert_array_equal(found[1], rows)
    assert_allclose(found[0], np.take_along_axis(distances, rows, 1))


@pytest.mark.parametrize("n_queries", [1, 5, 300])
@pytest.mark.parametrize("allowed_fraction", [1, 0.9, 0.2])
@pytest.mark.parametrize("kind", KINDS)
def test_exclude_with_where_and_removals(kind, allowed_fraction, n_queries, backend):
    index, rows, distances = fitted(kind)
    index = copy.deepcopy(index).remove([3, 4])
    rng = np.random.default_rng(0)
    where = rng.random(500) < allowed_fraction
    is_excluded = rng.random((n_queries, 500)) < rng.uniform(0, 0.8, (n_queries, 1))
    found = index.kneighbors(rows[:n_queries], where=where, exclude=sparse.csr_array(is_excluded))
    assert_nearest(found, distances[:n_queries], where & ~is_excluded & ~index.removed_)


@pytest.mark.parametrize("kind", KINDS)
def test_a_query_may_be_left_just_k_rows(kind, backend):
    index, rows, distances = fitted(kind)
    is_excluded = np.zeros((40, 500), bool)
    is_excluded[33, 5:] = True
    exclude = sparse.csr_matrix(is_excluded)
    assert_nearest(index.kneighbors(rows[:40], 5, exclude=exclude), distances[:40], ~is_excluded)
    graph = index.kneighbors_graph(rows[:40], 5, exclude=exclude)
    assert sorted(graph[[33]].indices) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="exclude leaves query 33 only 5 rows"):
        index.kneighbors(rows[:40], 6, exclude=exclude)


@pytest.mark.parametrize("n_queries", [2, 60])
def test_more_cells_are_probed_and_no_empty_place_is_reranked(n_queries, backend):
    index, _, _ = fitted("cells")
    exact = cdist(X[:n_queries], X)
    is_excluded = np.zeros((n_queries, 500), bool)
    is_excluded[1, exact[1].argsort()[:-7]] = True
    options = {"rerank": X, "n_probes": 1}
    found = index.kneighbors(X[:n_queries], exclude=sparse.csr_array(is_excluded), **options)
    assert_nearest([part[[1]] for part in found], exact[[1]], ~is_excluded[[1]])
    unfiltered = index.kneighbors(X[:n_queries], **options)
    assert_array_equal(np.delete(found, 1, axis=1), np.delete(unfiltered, 1, axis=1))


def test_indexed_codes_skip_themselves_too(backend):
    index, _, distances = fitted("grouped")
    is_excluded = np.random.default_rng(0).random((500, 500)) < 0.5
    found = index.kneighbors(exclude=sparse.csr_array(is_excluded))
    assert_nearest(found, distances, ~is_excluded & ~np.eye(500, dtype=bool))


@pytest.mark.parametrize(
    "form", [sparse.csc_matrix, sparse.coo_array, sparse.lil_array, sparse.dok_array, np.asarray]
)
def test_exclude_in_any_format(form):
    index, rows, distances = fitted("hamming")
    weights = np.random.default_rng(0).integers(-1, 2, (3, 500))
    assert_nearest(index.kneighbors(rows[:3], exclude=form(weights)), distances[:3], weights == 0)


def test_stored_zeros_do_not_exclude_and_repeated_entries_count_once():
    index, rows, distances = fitted("hamming")
    exclude = sparse.csr_array(([0, *[1] * 600], [0, *[7] * 600], [0, 601]), (1, 500))
    assert_nearest(index.kneighbors(rows[:1], exclude=exclude), distances[:1], np.arange(500) != 7)
    assert exclude.nnz == 601


@pytest.mark.parametrize("kind", ["hamming", "cells"])
@pytest.mark.parametrize(
    ("exclude", "error"),
    [
        (sparse.csr_array((3, 499)), ValueError),
        (sparse.csr_array((2, 500)), ValueError),
        (np.array([[1, 2]] * 3), ValueError),
        ([[1], [2], [3, 4]], TypeError),
        (np.full((3, 500), "a"), TypeError),
    ],
)
def test_a_bad_exclude_is_refused(kind, exclude, error):
    index, rows, _ = fitted(kind)
    with pytest.raises(error, match="each of the 3 queries, and a column for each of the 500"):
        index.kneighbors(rows[:3], exclude=exclude)


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_batch_of_queries(kind, backend):
    index, rows, _ = fitted(kind)
    distances, indices = index.kneighbors(rows[:0], 3, exclude=sparse.csr_array((0, 500)))
    assert distances.shape == indices.shape == (0, 3)
    assert index.kneighbors_graph(rows[:0]).shape == (0, 500)


class OnDisk:
    """Like an HDF5 data set, it takes a range or rising row numbers. It notes how many it gave."""

    def __init__(self, rows, chunks=None):
        self._rows = rows
        self.shape = rows.shape
        self.dtype = rows.dtype
        self.reads = []
        if chunks:
            self.chunks = chunks

    def __getitem__(self, rows):
        assert isinstance(rows, slice) or (np.diff(rows) > 0).all()
        self.reads.append(len(self._rows[rows]))
        return self._rows[rows]


def test_rerank_reads_only_the_candidates_of_a_lazy_array(backend):
    index, _, _ = fitted("cells")
    on_disk = OnDisk(X)
    found = index.kneighbors(X[:2], rerank=on_disk, n_candidates=20)
    assert_array_equal(found, index.kneighbors(X[:2], rerank=X, n_candidates=20))
    assert sum(on_disk.reads) <= 40


@pytest.mark.parametrize(("chunks", "reads"), [(None, [200, 200, 100]), ((300, 4), [300, 200])])
def test_a_lazy_array_is_encoded_in_batches(chunks, reads, monkeypatch):
    monkeypatch.setattr(lazy, "BATCH_VALUES", 200 * 16)
    index, _, _ = fitted("flat")
    on_disk = OnDisk(X, chunks)
    assert_array_equal(index.hasher_.transform(on_disk), index.hasher_.transform(X))
    assert_array_equal(copy.deepcopy(index).clear().partial_fit(on_disk).codes_, index.codes_)
    assert on_disk.reads == 2 * reads


def test_a_bad_row_late_in_a_lazy_array_appends_nothing(monkeypatch):
    monkeypatch.setattr(lazy, "BATCH_VALUES", 200 * 16)
    index = copy.deepcopy(fitted("flat")[0])
    with pytest.raises(ValueError, match="NaN"):
        index.partial_fit(OnDisk(np.vstack([X, np.full(16, np.nan)])))
    assert index.n_samples_fit_ == 500
