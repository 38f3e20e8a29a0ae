"""Radius search by multi-index hashing, against brute force."""

import pickle
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors

from mgbo_hash import HammingNeighbors
from mgbo_hash.neighbors.hamming.radius import matches, planning, search, tables


def near_copies(n_rows, n_bits, seed, kind="random"):
    """Codes among which many are equal or a few bits apart."""
    rng = np.random.default_rng(seed)
    chances = rng.beta(0.3, 0.3, n_bits) if kind == "skewed" else 0.5
    codes = (rng.random((n_rows // 3, n_bits)) < chances)[rng.integers(n_rows // 3, size=n_rows)]
    codes ^= rng.random(codes.shape) < rng.choice([0, 2], (n_rows, 1)) / n_bits
    return codes[:, rng.integers(n_bits // 2 + 1, size=n_bits)] if kind == "repeated" else codes


def bit_distances(first, second):
    return cdist(first, second, "cityblock").round().astype(int)


def assert_matches(found, distances, is_match, *, is_sorted=True):
    for own_distances, rows, row, matching in zip(*found, distances, is_match, strict=True):
        expected = np.flatnonzero(matching)
        if is_sorted:
            expected = expected[np.argsort(row[expected], kind="stable")]
        assert_array_equal(rows, expected, strict=True)
        assert_array_equal(own_distances, row[expected].astype(np.int32), strict=True)


def force_tables(patch, spare_parts=1):
    """Make every search use tables, with so many more parts than its radius."""

    def plan(words, queries, radius, max_seconds, max_masks=None):
        bits = planning._bits_by_entropy(words)
        return planning.Plan(planning._masks(bits, radius + spare_parts, radius, words.shape[1]), 1)

    patch.setattr(planning, "best_plan", plan)
    patch.setattr(planning, "SCAN_SECONDS", 1e3)
    patch.setattr(tables, "BLOCK_CANDIDATES", 500)
    patch.setattr(
        search, "_scan", lambda _, words, rows: pytest.fail("scan") if len(rows) else None
    )


@given(
    n_bits=st.sampled_from([5, 32, 64, 70, 256]),
    radius=st.integers(0, 5),
    spare_parts=st.integers(0, 3),
    kind=st.sampled_from(["random", "skewed", "repeated"]),
    seed=st.integers(0, 99),
)
def test_tables_and_the_scan_equal_brute_force(n_bits, radius, spare_parts, kind, seed):
    codes = near_copies(150, n_bits, seed, kind)
    distances = bit_distances(codes, codes)
    is_near = distances <= radius
    is_other = ~np.eye(150, dtype=bool)
    where = np.arange(150) % 4 > 0
    with pytest.MonkeyPatch.context() as patch:
        if spare_parts:
            force_tables(patch, spare_parts)
        index = HammingNeighbors(radius=radius).fit(codes)
        assert_matches(index.radius_neighbors(), distances, is_near & is_other)
        is_live = ~index.remove([3, 4, 77]).removed_
        assert_matches(index.radius_neighbors(), distances, is_near & is_other & is_live)
        found = index.radius_neighbors(codes[:40], sort_results=False, where=where)
        assert_matches(found, distances[:40], (is_near & is_live & where)[:40], is_sorted=False)
        for mask in (None, where):
            graph = index.radius_neighbors_graph(where=mask).toarray()
            is_allowed = is_live if mask is None else is_live & mask
            assert_array_equal(graph, is_near & is_other & is_allowed & is_live[:, None])


def test_colliding_hashes_change_no_answer(monkeypatch):
    force_tables(monkeypatch, spare_parts=2)
    monkeypatch.setattr(tables, "MULTIPLIER", 2**62 + 1)
    codes = near_copies(200, 100, seed=0)
    distances = bit_distances(codes, codes)
    found = HammingNeighbors(radius=3).fit(codes).radius_neighbors()
    assert_matches(found, distances, (distances <= 3) & ~np.eye(200, dtype=bool))


def test_tables_are_chosen_for_small_radii_and_the_scan_for_large():
    words = np.random.default_rng(0).integers(2**64, size=(100_000, 1), dtype=np.uint64)
    seconds = planning.scan_seconds(len(words) ** 2, 1)
    assert planning.best_plan(words, None, 3, seconds).seconds < seconds / 20
    assert planning.best_plan(words, None, 20, seconds) is None


def test_kept_tables_follow_appends_and_removals_and_are_never_stored(monkeypatch):
    monkeypatch.setattr(planning, "SCAN_SECONDS", 1e-7)
    codes = near_copies(3000, 64, seed=0)
    distances = bit_distances(codes[:60], codes)
    index = HammingNeighbors(radius=3).fit(codes[:2000])
    sizes = sys.getsizeof(index), len(pickle.dumps(index))

    def check(is_allowed, **options):
        own = distances[:, : len(is_allowed)]
        for query in range(60):
            found = index.radius_neighbors(codes[[query]], **options)
            assert_matches(
                found, own[[query]], (own <= options.get("radius", 3))[[query]] & is_allowed
            )

    check(np.ones(2000, bool))
    kept = index._fitted_state().tables.kept
    assert sys.getsizeof(index) >= sizes[0] + kept.tables.entries.nbytes
    assert len(pickle.dumps(index)) == sizes[1]

    index.partial_fit(codes[2000:2100]).remove(np.arange(0, 2100, 5))
    where = np.arange(2100) % 7 > 0
    check(~index.removed_ & where, where=where, radius=2)
    assert index._fitted_state().tables.kept is kept
    check(~index.removed_, radius=5)
    distances = distances[:, index.compact()]
    check(~index.removed_)


@pytest.mark.parametrize("mode", ["connectivity", "distance"])
def test_the_graph_is_scikit_learns(mode):
    codes = near_copies(300, 64, seed=0)
    theirs = NearestNeighbors(radius=2.5, metric="manhattan").fit(codes.astype(float))
    ours = HammingNeighbors(radius=2).fit(codes)
    for queries in (None, codes[:9].astype(float)):
        expected = theirs.radius_neighbors_graph(queries, mode=mode)
        graph = ours.radius_neighbors_graph(queries, mode=mode)
        assert (type(graph), graph.nnz) == (type(expected), expected.nnz)
        assert_array_equal(graph.toarray(), expected.toarray())


@pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
def test_the_graph_gives_groups_of_duplicates():
    codes = near_copies(300, 64, seed=0)
    graph = HammingNeighbors().fit(codes).radius_neighbors_graph(radius=4, mode="distance")
    _, expected = connected_components(bit_distances(codes, codes) <= 4)
    assert_array_equal(connected_components(graph)[1], expected)
    assert_array_equal(DBSCAN(4, min_samples=1, metric="precomputed").fit_predict(graph), expected)


@pytest.mark.parametrize("method", ["radius_neighbors", "radius_neighbors_graph"])
def test_too_many_pairs_are_refused_at_once(method):
    index = HammingNeighbors().fit(np.full((300_000, 8), 7, np.uint8))
    with pytest.raises(ValueError, match="matches within a radius of 2 bits.*Lower the radius"):
        getattr(index, method)()


@pytest.mark.parametrize("has_tables", [False, True])
def test_pairs_that_a_sample_missed_are_refused_as_they_come(has_tables, monkeypatch):
    monkeypatch.setattr(matches, "MATCH_BYTES", 2**28)
    if has_tables:
        force_tables(monkeypatch)
    with pytest.raises(ValueError, match="matches within"):
        HammingNeighbors().fit(near_copies(300, 64, seed=0)).radius_neighbors()


def test_an_index_without_rows_and_a_bad_mode():
    index = HammingNeighbors().fit([[1, 0]]).clear()
    assert index.radius_neighbors_graph().shape == (0, 0)
    assert index.radius_neighbors([[1, 0]])[1][0].shape == (0,)
    with pytest.raises(ValueError, match="mode must be"):
        index.radius_neighbors_graph(mode="bits")


def peak_bytes(call):
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def test_the_graph_of_equal_codes_takes_few_bytes_for_each_pair():
    index = HammingNeighbors().fit(np.ones((1500, 64)))
    graph, peak = peak_bytes(index.radius_neighbors_graph)
    assert graph.nnz == 1500 * 1499
    assert peak < 32 * graph.nnz


@pytest.mark.slow
def test_removed_copies_cost_a_radius_search_nothing():
    codes = np.random.default_rng(0).integers(256, size=(200_000, 8), dtype=np.uint8)
    codes[:100_000] = codes[0]
    index = HammingNeighbors().fit(codes)
    for row in range(-400, 0):  # After many small searches, the index keeps its tables.
        index.radius_neighbors(codes[[row]])
    index.remove(np.arange(1, 100_000))
    (_, found), peak = peak_bytes(lambda: index.radius_neighbors(codes[:20_000]))
    assert np.concatenate(found).tolist() == [0] * 20_000
    assert peak < 100e6
