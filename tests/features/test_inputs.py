"""However the data are stored, and whatever is wrong with a few rows."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import make_blobs
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.features.scaling import scale, survey

few_examples = settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture(scope="module")
def texts():
    """Six topics, each with 40 words of its own among 400 common ones; and an empty text."""
    rng = np.random.default_rng(0)
    y = rng.integers(6, size=400)
    words = np.hstack(
        [rng.integers(400, size=(400, 12)), 400 + 40 * y[:, None] + rng.integers(40, size=(400, 8))]
    )
    return ["", *(" ".join(f"w{word}" for word in row) for row in words[1:])], y


# Rows are read before any hash function is chosen, so one of each estimator will do.
@pytest.mark.parametrize("hasher", ["anchors", "pursuit", "rbf"], indirect=True)
def test_the_same_numbers_give_the_same_codes(hasher, digits, tmp_path):
    X, y = digits[0][:102], digits[1][:102]  # A multiple of 4 would start a long tabu search.
    np.save(tmp_path / "X.npy", X)
    forms = [X.astype(dtype) for dtype in (np.uint8, np.int64, np.float16, np.float32, object)]
    forms += [np.asfortranarray(X), np.load(tmp_path / "X.npy", mmap_mode="r"), X.tolist()]
    forms += [pd.DataFrame(X), pl.DataFrame(X), X.astype(np.int64) + 2**62, X + 2.0**45]
    expected = hasher.fit_transform(X, y)
    assert_array_equal(hasher.transform(sparse.csr_array(X)), expected)
    for form in forms:
        assert_array_equal(hasher.fit_transform(form, y), expected)
    assert_array_equal(hasher.fit_transform(X > 8, y), hasher.fit_transform(1.0 * (X > 8), y))


@pytest.mark.parametrize(("power", "offset"), [(-1000, 2**20), (1000, -(2**20))])
def test_any_unit_and_offset(hasher, fitted, digits, power, offset):
    X, y = digits
    moved = hasher.fit(np.ldexp(X + offset, power), y).score(np.ldexp(X + offset, power), y)
    assert moved == pytest.approx(fitted.score(X, y), abs=0.03)


@pytest.mark.parametrize(
    ("dtype", "unit"), [("f2", 8000), ("f4", 4e37), ("f4", 1e-42), ("f8", 2e307), ("i1", 15)]
)
def test_the_ends_of_a_dtypes_range(hasher, fitted, digits, dtype, unit):
    X, y = digits
    extreme = ((X - 8) * unit).astype(dtype)
    assert hasher.fit(extreme, y).score(extreme, y) > fitted.score(X, y) - 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "mess", ["extreme rows", "duplicates", "near duplicates", "constant columns"]
)
def test_a_mess_does_not_spoil_the_other_rows(hasher, fitted, digits, mess):
    X, y = digits
    clean = fitted.score(X, y)
    if mess == "constant columns":
        X = np.column_stack([X, np.full((600, 9), 1e30)])
        hasher.fit(X, y)
    elif "duplicates" in mess:
        n, noise = (3000, 0) if mess == "duplicates" else (700, 0.01)
        copies = X[0] + np.random.default_rng(0).normal(0, noise, (n, 64))
        hasher.fit(np.vstack([X, copies]), np.append(y, y[[0] * n]))
    else:
        wild = np.random.default_rng(0).normal(size=(6, 64)) * [
            [1e3],
            [1e6],
            [1e9],
            [1e30],
            [1e99],
            [1e300],
        ]
        hasher.fit(np.vstack([X, wild]), np.append(y, y[:6]))
    assert hasher.score(X, y) > clean - 0.05


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_distinct", [2, 5])
def test_few_distinct_rows(hasher, n_distinct, form):
    rows = np.arange(500) % n_distinct
    X = form(
        (np.random.default_rng(0).normal(size=(n_distinct, 6)) * np.arange(n_distinct)[:, None])[
            rows
        ]
    )
    values = hasher.fit(X, rows).decision_function(X)
    assert np.isfinite(values).all()
    assert_array_equal(values, values[rows])
    assert len(np.unique(values >= 0, axis=0)) >= min(n_distinct, 4)


def test_more_bits_than_features_and_odd_queries(hasher):
    X, y = make_blobs(200, 4, random_state=0)
    assert hasher.fit(X, y).score(X, y) > 0.75
    odd = np.array([np.zeros(4), X.mean(axis=0), np.full(4, 1e300)])
    values = hasher.decision_function(odd)
    assert np.isfinite(values).all()
    assert_array_equal(hasher.transform(odd), np.where(values >= 0, 1, -1))


def test_two_far_clusters(hasher):
    X, y = make_blobs(300, centers=[[0] * 5, [1000] * 5], random_state=0)
    assert hasher.fit(X, y).score(X, y) > 0.9


@pytest.mark.parametrize("n", [2, 5, 16])
def test_no_more_rows_than_bits(hasher, digits, n):
    with pytest.warns(UserWarning, match="independent groups"):
        codes = hasher.fit_transform(digits[0][:n], digits[1][:n])
    assert codes.shape == hasher.training_codes_.shape == (n, 16)
    assert len(np.unique(codes, axis=0)) > 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_nan_and_infinity(hasher, fitted, digits, value, word, form):
    X = digits[0].copy()
    X[-1, 0] = value
    with pytest.raises(ValueError, match=f"Input X contains {word}"):
        hasher.set_params(max_samples=100).fit(form(X), digits[1])
    with pytest.raises(ValueError, match=f"Input X contains {word}"):
        fitted.transform(form(X))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.ones(600), "one class"),
        (np.ones((600, 2)), "one class"),
        (np.linspace(0, 1, 600), "continuous"),
        (None, "requires y"),
        ([0, 1], "600 rows"),
    ],
)
def test_bad_labels(digits, y, message):
    with pytest.raises(ValueError, match=message):
        SupervisedDiscreteHashing().fit(digits[0], y)


def test_a_class_of_one_survives_max_samples(digits):
    X, y = digits[0], np.append(digits[1][:-1], 99)
    hasher = SupervisedDiscreteHashing(8, max_samples=0.2, random_state=0).fit(X, y)
    assert len(hasher.training_codes_) == len(set(hasher.training_indices_)) == 120
    assert set(y[hasher.training_indices_]) == set(y)
    assert hasher.score(X, y) > 0.7
    with pytest.raises(ValueError, match="takes 11 to keep every class"):
        hasher.set_params(max_samples=10).fit(X, y)


@pytest.mark.slow
def test_a_memory_map_is_never_copied_whole(hasher, tmp_path):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float16, (300_000, 100))
    X[:], y = (np.concatenate([part] * 100) for part in make_blobs(3000, 100, random_state=0))
    tracemalloc.start()
    with threadpool_limits(2):
        codes = hasher.set_params(max_samples=600).fit_transform(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(codes) == len(X)
    assert peak < X.nbytes / 2


def test_raw_text_in_a_pipeline(hasher, texts):
    strings, y = texts
    pipeline = make_pipeline(TfidfVectorizer(), hasher).fit(strings[:300], y[:300])
    assert pipeline.score(strings[300:], y[300:]) > 0.5
    zero = hasher.transform(np.zeros((2, hasher.n_features_in_)))
    assert_array_equal(pipeline.transform(["", "unseen words"]), zero)


def test_every_sparse_format_and_the_dense_copy_agree(hasher, texts):
    X, y = CountVectorizer().fit_transform(texts[0]), texts[1]
    expected = hasher.fit_transform(X, y)
    for kind in (sparse.csr_matrix, sparse.csr_array):
        for name in ("csc", "coo", "lil", "dok", "bsr"):
            assert_array_equal(hasher.transform(kind(X).asformat(name)), expected)
    assert_array_equal(hasher.fit_transform(sparse.coo_array(X), y), expected)
    assert_array_equal(hasher.fit_transform(X.toarray(), y), expected)
    lengths = sparse.diags_array(2.0 ** (np.arange(400) % 9))
    # Text is compared by angle, unless its lengths are to be decoded.
    assert (hasher.transform(lengths @ X) == expected).all() != hasattr(hasher, "decoder_")


@pytest.mark.parametrize("estimator", [SpectralHashing, SupervisedDiscreteHashing])
def test_sparse_data_of_any_width(estimator, texts):
    X = CountVectorizer().fit_transform(texts[0])
    wide = sparse.csr_array((X.data, X.indices * 10**6, X.indptr), shape=(400, 10**9))
    hasher = estimator(16, random_state=0)
    tracemalloc.start()
    score = hasher.fit(wide, texts[1]).score(wide, texts[1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.7
    assert peak < wide.shape[1] / 10


def test_the_reduction_can_be_overridden(digits):
    X = digits[0]
    hasher = SpectralHashing(16, n_components=7, metric="cosine", n_anchors=50, random_state=0)
    assert hasher.fit(X).hash_function_.anchors.shape[1] == 7
    assert len(hasher.hash_function_.anchors) <= 50
    assert_array_equal(hasher.transform(8 * X), hasher.transform(X))


@few_examples
@given(seed=st.integers(0, 99))
def test_values_do_not_depend_on_the_batch(fitted, digits, seed):
    X, rng = digits[0] / 1.1, np.random.default_rng(seed)
    whole = fitted.decision_function(X)
    for size in (1, 1, 2, 47, 2500):
        rows = rng.integers(600, size=size)
        assert_array_equal(fitted.decision_function(X[rows]), whole[rows])


@pytest.mark.slow
def test_threads_change_nothing(hasher):
    X, y = make_blobs(5000, 20, cluster_std=8, random_state=0)
    hasher.n_anchors = 500
    with threadpool_limits(1):
        expected = hasher.fit(X, y).decision_function(X)
    with threadpool_limits(3), ThreadPoolExecutor(4) as pool:
        # A user's estimator is fitted on the user's threads, which may change its rounding.
        if isinstance(getattr(hasher, "hash_function", "ours"), str):
            hasher.fit(X, y)
        for values in pool.map(hasher.decision_function, [X] * 8):
            assert_array_equal(values, expected)


def test_the_survey_of_wide_rows_takes_memory_in_proportion():
    rng = np.random.default_rng(0)
    X, labels = rng.integers(256, size=(200, 50_000), dtype=np.uint8), np.eye(2)[np.arange(200) % 2]
    tracemalloc.start()
    with threadpool_limits(2):
        scale(survey(X, "auto", rng), sparse.csr_array(labels), rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7 * X.nbytes


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_rows_that_are_all_equal_are_refused(hasher, form):
    with pytest.raises(ValueError, match="check that the rows differ"):
        hasher.fit(form(np.zeros((50, 6))), np.arange(50) % 5)
