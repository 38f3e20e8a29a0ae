"""Appends that would be found badly are refused, and others are not."""

import copy
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import normalize

from mgbo_hash import CompressedNeighbors, DriftWarning, SpectralHashing

X, y = (array[np.random.default_rng(0).permutation(1797)] for array in load_digits(return_X_y=True))
NEW = X[900:]
# Rows that differ only in the pixels which the digits never use.
FOREIGN = np.random.default_rng(0).normal(0, 9, NEW.shape) * (X.std(axis=0) < 0.5) + 4
EVERY_MODEL = pytest.mark.parametrize(
    ("metric", "n_cells"),
    [("euclidean", "auto"), ("euclidean", None), ("cosine", "auto"), ("inner_product", "auto")],
)


@cache
def fitted(metric="euclidean", n_cells="auto"):
    return CompressedNeighbors(metric=metric, n_cells=n_cells).fit(X[:900][y[:900] < 7])


def empty(*options):
    return copy.copy(fitted(*options)).clear()


@EVERY_MODEL
def test_held_out_classes_pass_in_any_batches(metric, n_cells):
    rows = NEW[np.argsort(y[900:], kind="stable")]
    index = empty(metric, n_cells).partial_fit(NEW[y[900:] >= 7])
    for batch in np.array_split(rows, 40):
        index.partial_fit(batch)
    assert index.n_samples_fit_ > 900


@EVERY_MODEL
def test_foreign_rows_are_refused_and_change_nothing(metric, n_cells):
    index = empty(metric, n_cells)
    with pytest.raises(DriftWarning, match="unlike the training rows.*Fit the index again") as info:
        index.partial_fit(FOREIGN)
    assert isinstance(info.value, ValueError)
    assert index.n_samples_fit_ == 0


def test_drift_adds_up_over_small_batches_but_sound_rows_are_not_blamed():
    index = empty().partial_fit(FOREIGN[:1])
    with pytest.raises(DriftWarning):
        for batch in np.split(FOREIGN[:100], 20):
            index.partial_fit(batch)
    assert index.n_samples_fit_ == 61
    index.partial_fit(FOREIGN[:2])
    for row in NEW[y[900:] < 7][:40]:
        assert copy.copy(index).partial_fit(row[None]).n_samples_fit_ == 64


def test_a_few_odd_rows_and_a_tight_cluster_pass():
    index = empty().partial_fit(np.vstack([NEW, FOREIGN[:50], np.full(64, 1e200)]))
    near_copies = X[y < 7][0] + np.random.default_rng(0).normal(0, 0.01, (200, 64))
    index.partial_fit(near_copies).partial_fit(np.zeros((100, 64)))
    assert index.n_samples_fit_ == len(NEW) + 351


@pytest.mark.parametrize("n_cells", ["auto", None])
@pytest.mark.parametrize("scale", [1 / 16, 1 / 2, 10])
def test_rows_at_another_scale_are_found_or_refused(scale, n_cells):
    queries, rows = np.split(scale * NEW, [100])
    try:
        index = empty("euclidean", n_cells).partial_fit(rows)
    except DriftWarning:
        assert (scale, n_cells) == (1 / 16, None)
        return
    truth = cdist(queries, rows).argsort()[:, None, :10]
    assert np.mean(index.kneighbors(queries, 10, False)[:, :, None] == truth) * 10 > 0.5


@pytest.mark.filterwarnings("ignore:.*independent groups")
def test_many_rows_cannot_follow_a_first_batch_of_four():
    index = CompressedNeighbors().partial_fit(X[:4]).partial_fit(X[4:9])
    with pytest.raises(DriftWarning):
        index.partial_fit(X)
    assert CompressedNeighbors().partial_fit(X[:150]).partial_fit(NEW).n_samples_fit_ > 1000


def test_nor_a_decoder_that_was_regressed_on_few_rows():
    frozen = FrozenEstimator(SpectralHashing(32, affinity="linear", random_state=0).fit(X[:600]))
    CompressedNeighbors(frozen).fit(X[:128]).partial_fit(NEW)
    with pytest.raises(DriftWarning, match="first 70 rows.*at least 128"):
        CompressedNeighbors(frozen).fit(X[:70]).partial_fit(NEW)


@pytest.mark.slow
@pytest.mark.parametrize("n_columns", [600, 100_000])
def test_words_that_the_first_batch_never_had(n_columns):
    words = sparse.random_array((1600, 300), density=0.04, random_state=0, format="csr")
    words = normalize(words)  # Or else the lengths alone would tell the neighbours.
    unused = sparse.csr_array((1600, n_columns - 300))
    old, new = (sparse.hstack(parts, "csr") for parts in [(words, unused), (unused, words)])
    index = CompressedNeighbors().fit(old[:1400]).partial_fit(old[1400:])
    with pytest.raises(DriftWarning):
        index.partial_fit(new[:200])
