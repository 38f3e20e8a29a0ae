import faiss
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError

from mgbo_hash import HammingNeighbors, pack_codes


@st.composite
def searches(draw):
    """Queries, a database with few or many distinct codes, and their distances by brute force."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    n_bits = draw(st.sampled_from([1, 7, 12, 32, 64, 100, 256]))
    values = rng.random((draw(st.sampled_from([1, 5, 200, 9000])), n_bits)) < 0.5
    database = values[rng.integers(len(values), size=draw(st.sampled_from([2, 40, 5000])))]
    queries = np.vstack([database[:2], ~database[:1], rng.random((35, n_bits)) < 0.5])
    return queries, database, (queries[:, None] != database).sum(axis=2)


@given(searches(), st.sampled_from([1, 7, 100, 700, 5000]))
def test_kneighbors_equal_brute_force_ties_included(search, k):
    queries, database, exact = search
    k = min(k, len(database))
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
    with pytest.raises(ValueError, match="radius must"):
        index.radius_neighbors([[1, 1]], -1)
    with pytest.raises(NotFittedError):
        HammingNeighbors().kneighbors([[1, 1]])
