"""New classes, rows with no label, and both sides of each threshold."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.data import small_classes, split, tagged, topics
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import map_scorer, mean_average_precision


def supervised(n_bits=32, **options):
    return SupervisedDiscreteHashing(n_bits, random_state=0, **options)


def held_out_map(hasher, X, y):
    data = split(X, y, seed=0)
    database = hasher.fit_transform(data.X, data.y)
    return mean_average_precision(hasher.transform(data.X_query), database, data.y_query, data.y)


@pytest.mark.parametrize("hash_function", ["rbf", "linear", Ridge()])
def test_detail_serves_new_classes_and_ranks_within_known_ones(digits, hash_function):
    (X, y), known = digits, digits[1] < 5
    plain, detailed = (
        supervised(detail=detail, hash_function=hash_function).fit(X[known], y[known])
        for detail in (0, 0.75)
    )
    assert detailed.score(X[~known], y[~known]) > plain.score(X[~known], y[~known]) + 0.05
    assert detailed.score(X[y == 1]) > plain.score(X[y == 1]) + 0.05
    assert detailed.score(X[known], y[known]) > 0.9


def test_a_little_detail_changes_little(digits):
    assert (
        held_out_map(supervised(detail=1e-3), *digits) > held_out_map(supervised(), *digits) - 0.02
    )


@pytest.mark.slow
def test_detail_with_tags_sparse_rows_and_a_grid_search(digits):
    X, Y = tagged(0, n_rows=1000)
    Y[:3] = 0
    assert held_out_map(supervised(64, detail=0.25), X, Y) > 0.5
    assert held_out_map(supervised(detail=0.25), *topics(8, size=50)) > 0.9
    search = GridSearchCV(supervised(), {"detail": [1, 0.25]}, cv=2, error_score="raise")
    assert search.fit(*digits).best_params_ == {"detail": 0.25}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"detail": 0.25}, {"max_samples": 1200}])
def test_marked_rows_shape_the_codes(options):
    X, y = load_digits(return_X_y=True)
    marked = np.where(np.arange(len(y)) < 30, y, -1)
    alone = supervised(16).fit(X[:30], y[:30]).score(X, y)
    assert supervised(16, unlabeled=-1, **options).fit(X, marked).score(X, y) > alone + 0.1


def test_the_graph_is_not_trusted_where_classes_are_no_clusters():
    X = np.random.default_rng(0).normal(size=(1500, 30))
    y = (X[:, 0] > 0) + 2 * (X[:, 1] > 0)
    alone = supervised(16).fit(X[:400], y[:400]).score(X[1000:], y[1000:])
    hasher = supervised(16, unlabeled=-1).fit(X, np.where(np.arange(1500) < 400, y, -1))
    assert hasher.score(X[1000:], y[1000:]) > alone - 0.02


def test_every_kind_of_marker_gives_the_same_codes(digits):
    X, y = digits[0][:200], digits[1][:200]
    has_label, names = np.arange(200) % 3 == 0, np.array(list("qwertyuiop"), object)[y]
    gaps = np.where(has_label, names, None)
    forms = [
        (np.where(has_label, names, "?"), "?"),
        (np.where(has_label, names, -1), -1),
        (np.where(has_label, y, np.nan), np.nan),
        (pd.Series(y, dtype="Int64").where(has_label), pd.NA),
        (pd.Series(y, dtype="Int64").where(has_label).array, np.nan),
        (tuple(np.where(has_label, names, np.nan)), np.nan),
        (np.where(has_label, y, -1.0).astype(str), -1),
        (pd.Series(gaps, dtype="category"), np.nan),
        (pl.Series(gaps.tolist()), np.nan),
        (np.ma.masked_array(y, ~has_label), np.nan),
    ]
    expected = supervised(unlabeled=-1).fit_transform(X, np.where(has_label, y, -1))
    for labels, marker in forms:
        assert_array_equal(supervised(unlabeled=marker).fit_transform(X, labels), expected)
    tags = np.where(has_label[:, None], np.eye(10)[y], -1)
    assert supervised(unlabeled=-1).fit(X, tags).score(X, y) > 0.8


def test_scorers_leave_marked_rows_out(digits):
    (X, y), has_label = digits, np.arange(600) % 4 == 0
    marked, weights = np.where(has_label, y, -1), np.arange(600) % 3
    pipeline = make_pipeline(StandardScaler(), supervised(3, unlabeled=-1)).fit(X, marked)
    expected = map_scorer(pipeline, X[has_label], y[has_label], weights[has_label])
    assert map_scorer(pipeline, X, marked, weights) == expected < 1
    assert pipeline.score(X, marked, sample_weight=weights) == expected
    with pytest.raises(ValueError, match="2 labelled rows; this fold has 1"):
        pipeline.score(X[:4], marked[:4])


def test_no_labels_at_all_and_missing_ones_are_named(digits):
    with pytest.raises(ValueError, match="No row of y has a label.*SpectralHashing"):
        supervised(unlabeled=-1).fit(digits[0], np.full(600, -1))
    with pytest.raises(ValueError, match="missing label.*unlabeled="):
        supervised().fit(digits[0], np.where(digits[1] > 2, digits[1], np.nan))


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(32, 33), (100, 101), (199, 200)], ids=str)
def test_no_cliff_where_classes_pass_the_bits_or_the_anchors(counts):
    low, high = (held_out_map(supervised(n_anchors=200), *small_classes(n, 10)) for n in counts)
    assert abs(low - high) < 0.04 and high > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(20, 21), (39, 40)], ids=str)
def test_no_cliff_in_sparse_classes(counts):
    low, high = (held_out_map(supervised(n_anchors=40), *topics(n)) for n in counts)
    assert abs(low - high) < 0.04 and high > 0.9


@pytest.mark.slow
def test_no_cliff_at_the_first_second_tag():
    X, y = small_classes(100, 10)
    Y = np.eye(100)[y]
    before = held_out_map(supervised(), X, Y)
    Y[:3, 7] = 1
    assert held_out_map(supervised(), X, sparse.csr_array(Y)) > before - 0.02 > 0.9


@pytest.mark.slow
def test_thousands_of_small_classes_beat_no_labels():
    X, y = small_classes(3000, 3)
    assert (
        held_out_map(supervised(), X, y) > held_out_map(SpectralHashing(random_state=0), X, y) + 0.3
    )


def test_a_rare_class_that_stands_apart_is_found_by_default():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [1500, 10, 10])
    centers = 1.5 * rng.normal(size=(3, 32))
    X, queries, database = centers[y] + rng.normal(size=(3, len(y), 32))
    hasher = supervised(16).fit(X, y)
    codes = hasher.transform(queries[y > 0]), hasher.transform(database)
    assert mean_average_precision(*codes, y[y > 0], y) > 0.8


@pytest.mark.parametrize(
    ("options", "form", "labels"),
    [
        ({"hash_function": "linear"}, np.asarray, np.asarray),
        ({"hash_function": Ridge()}, np.asarray, np.asarray),
        ({"alpha": 100}, np.asarray, np.asarray),
        ({"alpha": 100}, sparse.csr_array, lambda y: sparse.csr_array(np.eye(2)[y])),
    ],
)
def test_class_weight_moves_the_border_between_classes(options, form, labels):
    rng, y = np.random.default_rng(0), np.arange(602) % 2
    X = form(rng.normal(size=(602, 4)) + y[:, None])

    def taken_by_class_one(class_weight):
        hasher = supervised(8, class_weight=class_weight, **options).fit(X, labels(y))
        return np.mean(hasher.transform(X) @ hasher.class_codes_[1] > 0)

    assert (
        taken_by_class_one({0: 4}) + 0.1
        < taken_by_class_one(None)
        < taken_by_class_one({1: 4}) - 0.1
    )


def test_balanced_is_the_inverse_of_the_class_sizes(digits):
    X, y = digits[0][:130], np.repeat(["a", "b", "c"], [64, 64, 2])
    expected = supervised(8, class_weight={"c": 32}).fit_transform(X, y)
    assert_array_equal(supervised(8, class_weight="balanced").fit_transform(X, y), expected)
    for weights, message in [({"d": 2}, "'d', which is no class"), ({"a": -1}, ">= 0")]:
        with pytest.raises(ValueError, match=message):
            supervised(class_weight=weights).fit(X, y)


def test_huge_labels_with_gaps_do_not_merge(digits):
    labels = [None if row % 5 == 0 else 17 * 10**17 + row % 3 for row in range(62)]
    for column in (pd.Series(labels, dtype="Int64"), pl.Series(labels), [np.nan, *labels[1:]]):
        hasher = supervised(4, unlabeled=np.nan).fit(digits[0][:62], column)
        assert (hasher.classes_ - 17 * 10**17).tolist() == [0, 1, 2]


def test_minus_one_is_refused_where_it_looks_like_a_marker(digits):
    X, y = digits[0][:100], digits[1][:100]
    with pytest.raises(ValueError, match="unlabeled=-1"):
        supervised().fit(X, y - 1)
    codes = supervised(unlabeled=np.nan).fit_transform(X, y - 1)
    assert_array_equal(codes, supervised().fit_transform(X, y))
    for classes in (np.sign(y - 4.5), y % 3 - 1, y - 5):
        assert -1 in supervised().fit(X, classes).classes_


def test_stray_spaces_and_blanks_give_the_codes_of_clean_labels(digits):
    X, y = digits[0][:100], digits[1][:100].astype(str).astype(object)
    spaced = [f" {label} " if row % 2 else label for row, label in enumerate(y)]
    assert_array_equal(supervised().fit_transform(X, spaced), supervised().fit_transform(X, y))

    is_blank = np.arange(100) % 3 == 2
    with pytest.raises(ValueError, match="missing label"):
        supervised().fit(X, np.where(is_blank, "", y))
    blank, missing = (
        supervised(unlabeled=np.nan).fit_transform(X, np.where(is_blank, mark, y))
        for mark in ("", None)
    )
    assert_array_equal(blank, missing)


def test_classes_may_differ_only_in_case(digits):
    X, y = digits[0][:100], np.array(list("AaBb"))[digits[1][:100] % 4]
    hasher = supervised(warm_start=True).fit(X, y).fit(X, y)
    assert hasher.classes_.tolist() == list("ABab")
    assert hasher.score(X, y) > 0.8
