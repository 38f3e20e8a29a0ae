"""`where`, `rerank` and `exclude` must be those of the rows that the index has now."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from mgbo_hash import CompressedNeighbors, HammingNeighbors

X = np.random.default_rng(0).normal(size=(200, 8))
TABLE = pd.DataFrame(X, index=[f"item-{row}" for row in range(200)])


@pytest.fixture(scope="module")
def index():
    return CompressedNeighbors().fit(TABLE[:150]).partial_fit(TABLE[150:])


@pytest.mark.parametrize("name", ["where", "rerank", "exclude"])
def test_an_array_from_before_compact_is_refused(index, name):
    index = copy.copy(index).remove([0, 1])
    kept = index.compact()
    old = {"where": np.ones(200, bool), "rerank": X, "exclude": sparse.csr_array((1, 200))}[name]
    with pytest.raises(ValueError, match="After compact"):
        index.kneighbors(X[9:10], **{name: old})
    cut = old[:, kept] if name == "exclude" else old[kept]
    assert index.kneighbors(X[9:10], 1, False, **{name: cut}) == 7


@pytest.mark.parametrize("name", ["where", "rerank"])
def test_the_indexed_labels_in_another_order_are_refused(index, name):
    given = {"where": TABLE[0] > 0, "rerank": TABLE}[name]
    expected = index.kneighbors(X, **{name: given.to_numpy()})
    for by_position in (given, given.reset_index(drop=True)):
        assert_array_equal(index.kneighbors(X, **{name: by_position}), expected)
    with pytest.raises(ValueError, match="different orders"):
        copy.deepcopy(index).kneighbors(X, **{name: given[::-1]})


def test_a_hamming_index_checks_the_order_too():
    index = HammingNeighbors().fit(TABLE > 0)
    for search in (index.kneighbors, index.radius_neighbors):
        with pytest.raises(ValueError, match="different orders"):
            search(X > 0, where=(TABLE[0] > 0).sort_values())


class Chunked:
    """A lazy array that counts how often each chunk of 50 rows is decoded."""

    shape = X.shape
    dtype = X.dtype

    def __init__(self):
        self.reads = np.zeros(4, int)

    def __getitem__(self, rows):
        self.reads[np.unique(np.arange(200)[rows] // 50)] += 1
        return X[rows]


def test_a_lazy_array_is_read_once_for_all_queries(index):
    rows = Chunked()
    queries = np.tile(X, (10, 1))
    found = index.kneighbors(queries, rerank=rows, return_distance=False)
    assert_array_equal(found, index.kneighbors(queries, rerank=X, return_distance=False))
    assert rows.reads.max() == 1
