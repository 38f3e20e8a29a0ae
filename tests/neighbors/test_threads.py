"""Searches beside a writer. Each answer must be that of a state which the index really had."""

import copy
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from mgbo_hash import CompressedNeighbors, HammingNeighbors, ReconstructiveHashing

X = np.random.default_rng(0).normal(size=(600, 12))
HASHER = ReconstructiveHashing(16, random_state=0)
KINDS = {
    "hamming": (HammingNeighbors(), np.sign(X)),
    "grouped": (HammingNeighbors(), np.sign(X[:, :3])),
    "flat": (CompressedNeighbors(HASHER, n_cells=None), X),
    "cells": (CompressedNeighbors(HASHER, n_cells=9, n_probes=9), X),
}
WRITES = ["append", "append", "remove", "remove", "merge", "compact"]
K = 4


class Contents(NamedTuple):
    """A plain model of an index: which row of X is in each place, and which places are live."""

    sources: np.ndarray
    is_live: np.ndarray


@pytest.fixture(autouse=True)
def eager_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def plan_writes(rng, n_writes):
    """The writes, and the contents before the first and after each."""
    history = [Contents(np.arange(100), np.ones(100, bool))]
    writes = []
    for step in range(n_writes):
        sources, is_live = history[-1]
        name = rng.choice(WRITES)
        if step % 25 == 24:
            name = "clear"
        elif is_live.sum() < 60:
            name = "append"

        rows = None
        if name in ("append", "merge"):
            rows = rng.integers(len(X), size=rng.integers(1, 90))
            history.append(Contents(np.append(sources, rows), np.append(is_live, rows >= 0)))
        elif name == "remove":
            rows = rng.integers(len(sources), size=rng.integers(1, 20))
            history.append(Contents(sources, is_live & ~np.isin(np.arange(len(sources)), rows)))
        else:
            kept = is_live & (name == "compact")
            history.append(Contents(sources[kept], is_live[kept]))
        writes.append((name, rows))
    return writes, history


def brute_force(all_distances, contents, is_allowed):
    """The distances and rows of the nearest, or None if some query has too few to choose from."""
    is_allowed = np.broadcast_to(
        is_allowed & contents.is_live, (len(all_distances), len(contents.sources))
    )
    if is_allowed.sum(axis=1).min() < K:
        return None
    distances = np.where(is_allowed, all_distances[:, contents.sources], np.inf)
    rows = np.argsort(distances, kind="stable")[:, :K]
    return np.take_along_axis(distances, rows, 1), rows


def are_same(found, expected):
    if found is None or expected is None:
        return found is expected
    return np.allclose(found[0], expected[0]) and np.array_equal(found[1], expected[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_random_mix_of_readers_and_a_writer(kind, backend):
    template, rows = KINDS[kind]
    full = copy.deepcopy(template).fit(rows)
    if isinstance(full, HammingNeighbors):
        all_distances = cdist(rows, rows, "cityblock") / 2
    else:
        all_distances = cdist(rows, full.reconstruct(np.arange(len(rows))))
    empty = copy.deepcopy(full).clear()
    index = copy.deepcopy(empty).partial_fit(rows[:100])
    writes, history = plan_writes(np.random.default_rng(0), 75)
    n_written = 0
    is_over = threading.Event()
    search_began = threading.Event()

    def write_all():
        nonlocal n_written
        for name, numbers in writes:
            search_began.clear()
            assert search_began.wait(60)
            if name == "append":
                index.partial_fit(rows[numbers])
            elif name == "merge":
                index.merge(copy.deepcopy(empty).partial_fit(rows[numbers]))
            elif name == "remove":
                index.remove(numbers)
            else:
                getattr(index, name)()
            n_written += 1

    def search(searched, queries, **options):
        try:
            return searched.kneighbors(rows[queries], K, **options)
        except ValueError as error:
            assert f"n_neighbors is {K}" in str(error)
            return None  # This too must be right for some state.

    def read(seed):
        rng = np.random.default_rng(seed)
        n_overlaps = 0
        while not is_over.is_set():
            queries = rng.integers(len(rows), size=rng.choice([1, 7, 260]))
            first = n_written
            search_began.set()
            searched = index
            is_allowed = np.True_
            options = {}
            if rng.random() < 0.5:
                searched = copy.copy(index)
                n_rows = searched.n_samples_fit_
                is_excluded = rng.random((len(queries), n_rows)) < 0.1
                options["where"] = rng.random(n_rows) < 0.6
                options["exclude"] = sparse.csr_array(is_excluded)
                is_allowed = options["where"] & ~is_excluded

            found = search(searched, queries, **options)
            last = n_written + 1  # A write may be done, and not yet counted.
            n_overlaps += last > first + 1
            assert any(
                are_same(found, brute_force(all_distances[queries], contents, is_allowed))
                for contents in history[first : last + 1]
                if not options or len(contents.sources) == n_rows
            )
        return n_overlaps

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, seed) for seed in range(3)]
        try:
            write_all()
        finally:
            is_over.set()
            n_overlaps = sum(reader.result() for reader in readers)
    assert n_overlaps > 0
    assert index.n_samples_fit_ == len(history[-1].sources)


class Interrupting:
    """Queries that run a write as they are read, which is after a search has taken its state."""

    def __init__(self, rows, write):
        self.rows = rows
        self.writes = [write]

    def __array__(self, dtype=None, copy=None):
        while self.writes:
            self.writes.pop()()
        return self.rows


@pytest.mark.parametrize("write", ["remove", "compact", "clear", "partial_fit", "merge"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_write_in_the_middle_of_a_search_does_not_reach_it(kind, write, backend):
    template, rows = KINDS[kind]
    index = copy.deepcopy(template).fit(rows[:50]).remove(0)
    options = {"rerank": rows[:50]} if isinstance(index, CompressedNeighbors) else {}
    expected = index.kneighbors(rows, **options)
    arguments = {"remove": [1], "partial_fit": [rows[:50]], "merge": [copy.deepcopy(index)]}
    queries = Interrupting(rows, lambda: getattr(index, write)(*arguments.get(write, [])))
    assert_array_equal(index.kneighbors(queries, **options), expected)
    assert not queries.writes
    assert (index.n_samples_fit_, index.n_removed_) != (50, 1)


def test_reranking_and_saving_beside_removals(backend):
    index = CompressedNeighbors(HASHER).fit(X[:50]).remove(0)
    exact = cdist(X, X[:50])

    def check(_):
        distances, rows = pickle.loads(pickle.dumps(index)).kneighbors(X, rerank=X[:50])
        assert_allclose(distances, np.take_along_axis(exact, rows, 1))
        distances, rows = index.kneighbors(X, rerank=X[:50])
        assert_allclose(distances, np.take_along_axis(exact, rows, 1))
        assert rows.min() > 0

    with ThreadPoolExecutor(2) as pool:
        for row, _ in enumerate(pool.map(check, range(20))):
            index.remove(row)
    assert index.n_removed_ == 20


@pytest.mark.parametrize("kind", KINDS)
def test_four_writers_lose_no_row(kind):
    template, rows = KINDS[kind]
    full = copy.deepcopy(template).fit(rows)
    index = copy.deepcopy(full)

    def write(start):
        for row in range(start, len(rows), 12):
            index.partial_fit(rows[row : row + 3]).remove(row)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, [0, 3, 6, 9]))
    assert (index.n_samples_fit_, index.n_removed_) == (1200, 200)
    assert sorted(map(bytes, index.codes_[600:])) == sorted(map(bytes, full.codes_))


@pytest.mark.parametrize("kind", KINDS)
def test_writes_to_a_snapshot_and_to_its_index_stay_apart(kind, backend):
    template, rows = KINDS[kind]
    index = copy.deepcopy(template).fit(rows[:300]).partial_fit(rows[300:301])
    twins = [index, copy.copy(index)]
    copies = [copy.deepcopy(index), copy.deepcopy(index)]
    for step in range(8):
        for one in (twins[step % 2], copies[step % 2]):
            one.partial_fit(rows[400 + 5 * step :][:5]).remove(step)
    for twin, expected in zip(twins, copies, strict=True):
        assert_array_equal(twin.codes_, expected.codes_)
        assert_array_equal(twin.kneighbors(rows[400:440]), expected.kneighbors(rows[400:440]))
