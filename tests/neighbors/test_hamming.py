import pickle

import faiss
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from mgbo_hash import HammingNeighbors, pack_codes
from mgbo_hash._support.containers import read_only
from mgbo_hash.neighbors import driver
from mgbo_hash.neighbors.best import Best, least
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.hamming import scan, state

pytestmark = pytest.mark.usefixtures("backend")


@st.composite
def searches(draw):
    """Queries, a database with few or many distinct codes, and their distances by brute force."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    n_bits = draw(st.sampled_from([1, 7, 12, 32, 64, 100, 256, 330, 600]))
    values = rng.random((draw(st.sampled_from([1, 5, 200, 9000])), n_bits)) < 0.5
    database = values[rng.integers(len(values), size=draw(st.sampled_from([2, 40, 5000])))]
    queries = np.vstack(
        [
            database[:2],
            ~database[:1],
            rng.random((draw(st.sampled_from([1, 35, 62])), n_bits)) < 0.5,
        ]
    )
    return (
        queries,
        database,
        (database.sum(axis=1)[:, None] + (1.0 - 2 * database) @ queries.T.astype(float)).T,
    )


@given(searches(), st.sampled_from([1, 7, 100, 700, 5000]), st.booleans())
def test_kneighbors_equal_brute_force_ties_included(search, k, is_grouped):
    queries, database, exact = search
    k = min(k, len(database))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state, "GROUPING_QUERIES", 1 if is_grouped else 10**6)
        patch.setattr(driver, "MIN_PART_ROWS", 60)
        distances, indices = HammingNeighbors(k).fit(database).kneighbors(pack_codes(queries))
    assert_array_equal(indices, exact.argsort(axis=1, kind="stable")[:, :k])
    assert_array_equal(distances, np.sort(exact, axis=1)[:, :k])


@given(searches(), st.sampled_from([0, 2, 2.5, 25, 255, 1000]))
def test_radius_neighbors_equal_brute_force(search, radius):
    queries, database, exact = search
    index = HammingNeighbors(radius=radius).fit(pack_codes(database))
    unsorted = index.radius_neighbors(queries, return_distance=False, sort_results=False)
    for row, distances, indices, plain in zip(
        exact, *index.radius_neighbors(queries), unsorted, strict=True
    ):
        assert_array_equal(indices, row.argsort(kind="stable")[: np.sum(row <= radius)])
        assert_array_equal(distances, row[indices])
        assert_array_equal(plain, np.flatnonzero(row <= radius))


def test_without_queries_each_code_searches_the_others():
    codes = np.random.default_rng(0).random((100, 4)) < 0.5
    exact = (codes[:, None] != codes).sum(axis=2) + 99 * np.eye(100)
    index = HammingNeighbors(3, radius=1).fit(codes)
    assert_array_equal(index.kneighbors(return_distance=False), exact.argsort(kind="stable")[:, :3])
    assert [len(found) for found in index.radius_neighbors()[1]] == (exact <= 1).sum(
        axis=1
    ).tolist()


def test_packed_codes_go_straight_into_faiss():
    codes = np.random.default_rng(0).choice([-1, 1], (3000, 64))
    index = faiss.IndexBinaryFlat(64)
    index.add(pack_codes(codes))
    ours = HammingNeighbors(20).fit(codes).kneighbors(codes[:50])[0]
    assert_array_equal(index.search(pack_codes(codes[:50]), 20)[0], ours)


def test_the_index_keeps_its_own_codes():
    packed = np.array([[0], [255]], np.uint8)
    index = HammingNeighbors(1).fit(packed)
    packed[:] = 255
    assert index.kneighbors(np.zeros((1, 8)))[0] == 0


def test_bad_searches():
    index = HammingNeighbors().fit([[1, 1], [1, -1]])
    with pytest.raises(ValueError, match="n_neighbors is 10, but the index holds only 2"):
        index.kneighbors([[1, 1]], 10)
    with pytest.raises(ValueError, match="3 bits.*2 bits"):
        index.radius_neighbors([[1, 1, 1]])
    with pytest.raises(ValueError, match="radius == -1, must"):
        index.radius_neighbors([[1, 1]], -1)
    with pytest.raises(NotFittedError):
        HammingNeighbors().kneighbors([[1, 1]])


def test_the_farthest_codes_are_ranked_too():
    """Their distances pass what a byte holds."""
    rng = np.random.default_rng(0)
    queries, database = rng.random((40, 384)) < 0.02, rng.random((3000, 384)) < 0.98
    database[2000:] = rng.random((1000, 384)) < 0.7
    exact = (queries[:, None] != database).sum(axis=2)
    found = HammingNeighbors(50).fit(database).kneighbors(queries, return_distance=False)
    assert_array_equal(found, exact.argsort(kind="stable")[:, :50])


def test_partial_fit_and_where():
    rng = np.random.default_rng(0)
    codes, mask = rng.random((900, 70)) < 0.1, rng.random(900) < 0.3
    index = HammingNeighbors(4, radius=9).partial_fit(pack_codes(codes[:5]))
    for number, part in enumerate(np.array_split(codes[5:], 40)):
        index.partial_fit(part if number % 2 else pack_codes(part)).kneighbors(codes[:300])
    with pytest.raises(ValueError, match="69 bits"):
        index.partial_fit(codes[:, 1:])
    index = pickle.loads(pickle.dumps(index))
    assert (index.n_samples_fit_, index.n_bits_) == (900, 70)
    exact = (codes[:, None] != codes).sum(axis=2) + 99 * ~mask
    assert_array_equal(index.kneighbors(codes, where=mask)[1], exact.argsort(kind="stable")[:, :4])
    exact += 99 * np.eye(900, dtype=int)
    assert_array_equal(index.kneighbors(where=mask)[1], exact.argsort(kind="stable")[:, :4])
    found = index.radius_neighbors(where=mask, return_distance=False, sort_results=False)
    assert_array_equal(np.concatenate(found), np.nonzero(exact <= 9)[1])
    assert not len(index.radius_neighbors(codes[:1], where=mask & False)[1][0])


def test_many_small_appends_copy_the_codes_few_times():
    index, places = HammingNeighbors().fit(np.zeros((1, 8), np.uint8)), []
    for _ in range(2000):
        places.append(index.partial_fit(np.zeros((1, 8), np.uint8)).codes_.ctypes.data)
    assert np.count_nonzero(np.diff(places)) < 25


def test_a_radius_that_takes_in_too_much_is_refused():
    codes = np.random.default_rng(0).integers(256, size=(200_000, 8), dtype=np.uint8)
    index = HammingNeighbors().fit(codes)
    with pytest.raises(ValueError, match="matches.*GiB.*Lower the radius"):
        index.radius_neighbors(codes, 64)


@pytest.mark.parametrize(("n_queries", "n_bits"), [(1, 256), (3, 8), (40, 8)])
def test_ties_do_not_rely_on_the_order_in_which_rows_arrive(n_queries, n_bits):
    rng = np.random.default_rng(0)
    codes, allowed = rng.random((3000, n_bits)) < 2 / n_bits, rng.random(3000) < 0.7
    words = HammingNeighbors().fit(codes).codes_
    best, step = (
        Best.empty(n_queries, 30, RowFilter(read_only(allowed), int(allowed.sum()))),
        scan.HammingScanner(words).scan_for(words[:n_queries]),
    )
    for start in rng.permutation(10) * 300:
        step(slice(start, start + 300), best)
    exact = (codes[:n_queries, None] != codes).sum(axis=2) + 999 * ~allowed
    assert_array_equal(least(best.keys, best.rows, 30)[1], exact.argsort(kind="stable")[:, :30])


def test_a_fraction_of_the_bits_as_radius_is_refused():
    with pytest.raises(ValueError, match="counts bits.*radius=28"):
        HammingNeighbors(radius=0.45).fit(np.eye(64))
    found = HammingNeighbors(radius=1.5).fit(np.eye(64)).radius_neighbors(np.eye(64)[:1])
    assert found[1][0].tolist() == [0]
