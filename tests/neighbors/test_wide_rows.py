"""Wide sparse rows are never decoded in full. The results must be as if they were."""

import copy
import tracemalloc
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import normalize

from mgbo_hash import CompressedNeighbors, DriftWarning, ReconstructiveHashing
from mgbo_hash.neighbors.compressed.drift import Comparison
from mgbo_hash.neighbors.compressed.model import Batch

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
    assert index.n_cells_ == 1 and index._fitted_state().model.width > 4096
    return index


@pytest.mark.parametrize("metric", METRICS)
def test_search_ranks_the_decoded_rows(metric):
    index = copy.deepcopy(fitted(metric)).partial_fit(documents(100, seed=1))
    state = index._fitted_state()
    decoded = state.model.quantizer.decode(state.lists.rows())
    queries = documents(5, seed=2)
    if metric == "inner_product":
        exact = -(queries @ decoded.T).toarray()
    else:
        exact = pairwise_distances(queries, decoded, metric=metric)
    assert_allclose(index.kneighbors(queries, 10)[0], np.sort(exact)[:, :10], rtol=1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_coding_errors_are_those_of_the_decoded_rows(metric):
    model = fitted(metric)._fitted_state().model
    rows = sparse.vstack([documents(40, seed=1), sparse.csr_array((2, 2**20))], format="csr")
    encoded = model.encode(Batch(rows, rows))
    found = np.exp(Comparison.of(model.quantizer, rows, encoded).log_errors()[:40])
    decoded = model.quantizer.decode(encoded)[:40]
    rows = normalize(rows[:40]) if metric == "cosine" else rows[:40]
    errors = (rows - decoded).power(2).sum(axis=1)
    assert_allclose(found[:, 1], errors / rows.power(2).sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize("metric", METRICS)
def test_a_row_keeps_its_length_also_in_columns_that_the_fit_never_saw(metric):
    rows = documents(50, seed=1) * np.geomspace(0.5, 30, 50)[:, None]
    rows = sparse.csr_array(rows)
    state = copy.copy(fitted(metric)).clear().partial_fit(rows)._fitted_state()
    quantizer = state.model.quantizer
    decoded = quantizer.decode(state.lists.rows())
    if metric == "euclidean":
        center = quantizer.cells.frame.leave(quantizer.cells.centroids())[np.zeros(50, int)]
        rows, decoded = rows - center, decoded - center
    lengths = np.ones(50) if metric == "cosine" else sparse.linalg.norm(rows, axis=1)
    assert_allclose(sparse.linalg.norm(decoded, axis=1), lengths, rtol=0.003)


@pytest.mark.slow
def test_drift_is_noticed_among_very_many_columns_in_little_memory():
    index = new_index("euclidean").fit(documents(500, n_entries=440))
    n_columns = index.hasher_.decoder_.weights.shape[1]
    assert n_columns > 180_000
    rows = documents(768, seed=1)[:, ::-1]
    tracemalloc.start()
    with pytest.raises(DriftWarning, match="unlike the training rows"):
        index.partial_fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8 * n_columns  # Less than eight decoded rows.
