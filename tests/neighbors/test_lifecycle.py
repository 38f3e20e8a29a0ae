"""Rows that come and go, against a plain list of them."""

import copy
import inspect
import pickle
from functools import cache

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import Binarizer

from mgbo_hash import CompressedNeighbors, HammingNeighbors, ReconstructiveHashing
from mgbo_hash.neighbors.hamming import state
from mgbo_hash.neighbors.state import MAX_RECENT_REMOVALS

X = np.random.default_rng(0).normal(size=(400, 12))
SMALL = ReconstructiveHashing(12, random_state=0)
KINDS = {
    "hamming": (HammingNeighbors(), np.sign(X[:, :5])),
    "flat": (CompressedNeighbors(SMALL, n_cells=None), X),
    "products": (CompressedNeighbors(SMALL, metric="inner_product", n_cells=9), X),
    "cells": (CompressedNeighbors(SMALL, n_cells=9, n_probes=9), X),
}
STEPS = st.tuples(
    st.sampled_from(["append", "remove", "compact", "merge", "save", "clear"]), st.integers(1, 70)
)


@cache
def full(kind):
    return copy.deepcopy(KINDS[kind][0]).fit(KINDS[kind][1])


@cache
def all_distances(kind):
    rows = KINDS[kind][1]
    if kind == "hamming":
        return cdist(rows[:6], rows, "cityblock") / 2
    decoded = full(kind).reconstruct(np.arange(400))
    return (
        -np.sum(rows[:6, None] * decoded, axis=2)
        if kind == "products"
        else cdist(rows[:6], decoded)
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(steps=st.lists(STEPS, min_size=4, max_size=12))
def test_any_history_agrees_with_a_list_of_rows(kind, steps, backend):
    rows, rng, index = KINDS[kind][1], np.random.default_rng(0), copy.copy(full(kind))
    held = [(row, True) for row in range(400)]
    for step, size in steps:
        new = rng.integers(400, size=size)
        if step == "append":
            index.partial_fit(rows[new])
            held += [(row, True) for row in new]
        elif step == "merge":
            index.merge(copy.deepcopy(index).clear().partial_fit(rows[new]).remove(0))
            held += [(row, place > 0) for place, row in enumerate(new)]
        elif step == "remove" and held:
            index.remove(gone := rng.integers(len(held), size=4 * size))
            held = [(row, live and place not in gone) for place, (row, live) in enumerate(held)]
        elif step == "compact":
            assert index.compact().tolist() == [place for place, one in enumerate(held) if one[1]]
            held = [one for one in held if one[1]]
        elif step == "save":
            index = pickle.loads(pickle.dumps(index))
        elif step == "clear":
            index, held = index.clear(), []
        numbers, live = np.array(held, int).reshape(-1, 2).T
        assert_array_equal(index.removed_, live == 0)
        assert (index.n_samples_fit_, index.n_removed_) == (len(held), np.sum(live == 0))
        assert_array_equal(index.codes_, full(kind).codes_[numbers])
        if k := min(int(live.sum()), 9):
            exact = np.where(live, all_distances(kind)[:, numbers], np.inf)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(state, "GROUPING_QUERIES", size)
                distances, indices = index.kneighbors(rows[:6], k)
            assert_array_equal(indices, exact.argsort(kind="stable")[:, :k])
            assert_allclose(distances, np.sort(exact)[:, :k])


@pytest.mark.parametrize("number_type", [int, np.int64, np.uint16])
def test_many_single_removals_all_count_and_spare_an_earlier_copy(number_type):
    index = copy.copy(full("hamming")).remove(399)
    earlier = copy.copy(index)
    n_removals = MAX_RECENT_REMOVALS + 9
    for row in range(n_removals):
        index.remove(number_type(row))
    assert np.flatnonzero(index.removed_).tolist() == [*range(n_removals), 399]
    assert np.flatnonzero(earlier.removed_).tolist() == [399]


def test_a_removed_row_still_asks_but_is_never_found():
    index = copy.copy(full("hamming")).remove(np.arange(0, 400, 2))
    found = np.append(index.kneighbors()[1], np.concatenate(index.radius_neighbors()[1]))
    assert len(index.kneighbors()[1]) == 400 and (found % 2 == 1).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_refusal_names_its_cause_and_changes_nothing(kind):
    index, rows = copy.copy(full(kind)).remove(np.arange(397)), KINDS[kind][1]
    before = pickle.dumps(index)
    others = [(copy.copy(index).fit(rows[:99, :4]), "code length|another model")]
    if kind != "hamming":
        others += [(copy.copy(index).fit(rows[:99]), "another model")]
        others += [(copy.copy(index).set_params(metric="cosine").fit(rows), "metric")]
    for other, message in [*others, (rows, "other must be")]:
        with pytest.raises((TypeError, ValueError), match=message):
            index.merge(other)
    for indices in ([398, 400], [398, -1], 400, -1):
        with pytest.raises(ValueError, match=r"holds (400|-1), which is out of range"):
            index.remove(indices)
    for indices in (True, [True]):
        with pytest.raises(TypeError, match="mask"):
            index.remove(indices)
    with pytest.raises(ValueError, match="only 3 codes that are not removed"):
        index.kneighbors(rows[:1])
    assert pickle.dumps(index.partial_fit(rows[:0]).remove([])) == before


@pytest.mark.parametrize("kind", KINDS)
def test_a_mapped_index_can_change(kind, tmp_path):
    joblib.dump(copy.copy(full(kind)).remove(3), tmp_path / "index")
    index = joblib.load(tmp_path / "index", "r").remove(4).partial_fit(KINDS[kind][1][:2])
    assert np.flatnonzero(index.removed_).tolist() == [3, 4] and index.n_samples_fit_ == 402


@pytest.mark.parametrize("index", [HammingNeighbors(), CompressedNeighbors()])
def test_looking_at_an_unfitted_index_does_not_fit_it(index):
    inspect.getmembers(index)
    for call in (index.clear, index.compact, lambda: index.remove(0), lambda: index.kneighbors(X)):
        with pytest.raises(NotFittedError):
            call()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_shard_is_not_judged_by_its_own_few_rows():
    shard = CompressedNeighbors(Binarizer()).fit(X).clear().partial_fit(X[:3]).partial_fit(X[3:])
    assert shard.n_samples_fit_ == 400
