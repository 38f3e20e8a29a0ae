"""Wide sparse rows are never decoded in full. The results must be as if they were."""

import copy
import tracemalloc
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import normalize

from mgbo_hash import CompressedNeighbors, DriftWarning, ReconstructiveHashing
from mgbo_hash.quantization.errors import coding_errors
from mgbo_hash.quantization.model import Batch

METRICS = ["euclidean", "cosine", "inner_product"]


def documents(n_rows, n_entries=20, seed=0):
    """Rows of a few common words and many rare ones. Column 0 is never empty."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(2**20, size=(n_rows, n_entries))
    columns[:, :10] = rng.zipf(1.5, (n_rows, 10)) % 2**20
    columns[:, 0] = 0
    values = rng.uniform(0.5, 1.5, columns.shape)
    values[:, 10:] /= (n_entries - 10) ** 0.5
    starts = np.arange(0, columns.size + 1, n_entries)
    rows = sparse.csr_array((values.ravel(), columns.ravel(), starts), (n_rows, 2**20))
    rows.sum_duplicates()
    return rows


def new_index(metric):
    hasher = ReconstructiveHashing(16, repair=False, random_state=0)
    return CompressedNeighbors(hasher, metric=metric)


@cache
def fitted(metric):
    index = new_index(metric).fit(documents(600))
    assert index._fitted_state().model.is_wide
    return index


@pytest.mark.parametrize("metric", METRICS)
def test_search_ranks_the_decoded_rows(metric):
    index = copy.deepcopy(fitted(metric)).partial_fit(documents(100, seed=1))
    decoded = index._fitted_state().decode(np.arange(700))
    queries = documents(5, seed=2)
    if metric == "inner_product":
        exact = -(queries @ decoded.T).toarray()
    else:
        exact = pairwise_distances(queries, decoded, metric=metric)
    assert_allclose(index.kneighbors(queries, 10)[0], np.sort(exact)[:, :10], rtol=1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_coding_errors_are_those_of_the_decoded_rows(metric):
    model = fitted(metric)._fitted_state().model
    rows = sparse.vstack([documents(40, seed=1), sparse.csr_array((20, 2**20))], format="csr")
    encoded = model.encode(Batch(rows, rows))
    errors, lengths = coding_errors(model, rows, encoded)
    decoded = model.decode(encoded)
    if metric == "cosine":
        rows, decoded = normalize(rows), normalize(decoded)
    assert_allclose(errors, np.sqrt((rows - decoded).power(2).sum(axis=1)), atol=1e-5)
    assert_allclose(lengths, np.sqrt(rows.power(2).sum(axis=1)))


def test_side_data_under_inner_product_are_those_of_dense_rows():
    coarse = fitted("inner_product").ranker_.coarse
    rows = documents(50, seed=1)
    _, expected = coarse.split(rows, np.arange(50))
    side = coarse.side_of_sparse(rows)
    assert_array_equal(side["norms"], expected["norms"])
    assert_allclose(side["gains"], expected["gains"], rtol=1e-6)


@pytest.mark.slow
def test_drift_is_noticed_among_very_many_columns_in_little_memory():
    index = new_index("euclidean").fit(documents(500, n_entries=440))
    n_columns = index.ranker_.weights.shape[1]
    assert n_columns > 180_000
    rows = -documents(768, seed=1)
    tracemalloc.start()
    with pytest.warns(DriftWarning, match="unlike the training rows"):
        index.partial_fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8 * n_columns  # Less than eight decoded rows.
