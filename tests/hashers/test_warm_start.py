"""Codes that survive a refit."""

import copy
import datetime
import enum
import pickle
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import kneighbors_graph

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.codes.placement import distant_codes
from mgbo_hash.metrics import mean_average_precision

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, y = (array[np.random.default_rng(0).permutation(1797)] for array in load_digits(return_X_y=True))
OLD, NEW, QUERIES, STORED = slice(402), slice(202, 902), slice(902, 1100), slice(1100, None)
Color = enum.Enum("Color", "RED GREEN BLUE")


def warm(estimator=SupervisedDiscreteHashing, **options):
    return estimator(16, warm_start=True, random_state=0, **options)


def links(rows):
    graph = kneighbors_graph(rows, 6)
    return graph + graph.T


def cross_map(queries, hasher):
    return mean_average_precision(queries, hasher.transform(X[STORED]), y[QUERIES], y[STORED])


@pytest.mark.parametrize(
    ("hasher", "labels"),
    [
        (warm(SpectralHashing), y),
        (warm(SpectralHashing, affinity="linear"), y),
        (warm(SpectralHashing, affinity=links), y),
        (warm(SpectralHashing, diffusion=8), y),
        (warm(SpectralHashing, hash_function=Ridge()), y),
        (warm(), y),
        (warm(hash_function="linear", class_weight="balanced"), y),
        (warm(detail=0.5), y),
        (warm(), np.eye(10)[y] + np.eye(10)[(y + 1) % 10] * (y < 2)[:, None]),
        (warm(unlabeled=-1), np.where(np.arange(1797) % 3, -1, y)),
    ],
)
def test_new_queries_find_the_old_codes(hasher, labels):
    old = clone(hasher).fit(X[OLD], labels[OLD])
    new = copy.deepcopy(old).fit(X[NEW], labels[NEW])
    own, kept = (cross_map(one.transform(X[QUERIES]), old) for one in (old, new))
    assert kept > own - 0.04
    assert (new.transform(X) != old.transform(X)).any()


def test_clone_and_an_unfitted_model_start_cold():
    cold = warm().set_params(warm_start=False).fit(X[NEW], y[NEW]).transform(X)
    assert_array_equal(clone(warm().fit(X[OLD], y[OLD])).fit(X[NEW], y[NEW]).transform(X), cold)


def test_known_classes_keep_their_codes_and_the_columns_may_change():
    names, hasher, codes, sizes = np.array(list("qwertyuiop")), warm(), {}, []
    for classes, width in [
        ([3, 1, 2], 64),
        ([7, 0, 1, 2, 3], 40),
        (range(10), 50),
        (range(10), 50),
    ]:
        rows = np.flatnonzero(np.isin(y[:402], classes))[::-1]
        hasher.fit(X[rows, :width], names[y[rows]])
        for name, code in zip(hasher.classes_, hasher.class_codes_, strict=True):
            assert_array_equal(codes.setdefault(name, code), code)
        assert hasher.classes_.tolist() == sorted(codes)
        sizes.append(len(pickle.dumps(hasher)))
    nearest = (hasher.transform(X[STORED, :50]) @ hasher.class_codes_.T).argmax(axis=1)
    assert np.mean(hasher.classes_[nearest] == names[y[STORED]]) > 0.9
    assert sizes[-1] < 1.02 * sizes[-2]


def test_a_new_code_is_as_far_as_any_from_the_kept_ones():
    rng = np.random.default_rng(0)
    kept, every = rng.normal(size=(6, 12)), np.array(list(product([-1, 1], repeat=12)))
    new = np.sign(distant_codes(kept, 1, rng)[-1])
    assert (np.sign(kept) @ new).max() == (every @ np.sign(kept).T).max(axis=1).min()


@pytest.mark.parametrize(
    "names",
    [[1, "x", 2.0], list(Color), [datetime.date(2020, 1, day) for day in (3, 1, 2)], [2**70, 0, 1]],
)
def test_any_names_are_stored_without_more_trust_and_matched(names):
    plain, hasher = warm().fit(X[:30], [0, 1, 2] * 10), warm().fit(X[:30], names * 10)
    dumps = [skops.io.dumps(one) for one in (plain, hasher)]
    types = [skops.io.get_untrusted_types(data=data) for data in dumps]
    assert types[0] == types[1]
    refitted = skops.io.loads(dumps[1], types[1]).fit(X[:30], names * 10)
    assert_array_equal(refitted.class_codes_, hasher.class_codes_)


@pytest.mark.parametrize(
    ("hasher", "change", "columns", "message"),
    [
        (warm(), {"n_bits": 8}, slice(None), "n_bits from 16 to 8"),
        (warm(), {"targets": "codes"}, slice(None), "targets='codes'"),
        (warm(), {"detail": 0.5}, slice(None), "detail has changed"),
        (warm(detail=0.5), {}, slice(9), "With detail.*same columns"),
        (warm(detail=0.5, hash_function="linear"), {}, slice(None), "only hash_function='rbf'"),
        (warm(SpectralHashing), {}, slice(9), "Without labels.*64 features.*9 features"),
        (warm(SpectralHashing), {}, slice(None, None, -1), "same order"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_model_whole(hasher, change, columns, message):
    frame = pd.DataFrame(X[:102]).add_prefix("pixel")
    codes = hasher.fit_transform(frame, y[:102])
    with pytest.raises(ValueError, match=message):
        hasher.set_params(**change).fit(frame.iloc[:, columns], y[:102])
    assert_array_equal(hasher.transform(frame), codes)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_format_has_no_names_to_match():
    old = joblib.load(Path(__file__).parents[1] / "estimators/stored/1.0.0/rbf.joblib")
    with pytest.raises(ValueError, match="not kept the names"):
        old.set_params(warm_start=True).fit(X[:102], y[:102])


@pytest.mark.parametrize("affinity", ["anchors", "linear"])
def test_features_that_have_changed_their_meaning_are_refused(affinity):
    hasher = warm(SpectralHashing, affinity=affinity).fit(PCA(20).fit_transform(X[OLD]))
    with pytest.raises(ValueError, match="FrozenEstimator"):
        hasher.fit(PCA(20).fit_transform(X[NEW]))


def test_a_fit_without_some_old_classes_names_them():
    hasher = warm().fit(X[y < 8][:400], y[y < 8][:400])
    with pytest.raises(ValueError, match=r"8 of the model's classes.*\[0, 1, 2, .*7\].*Include"):
        hasher.fit(X[y >= 8], y[y >= 8])


@pytest.mark.parametrize("options", [{}, {"hash_function": "linear"}, {"detail": 0.5}])
@pytest.mark.parametrize("form", [np.asarray, lambda labels: np.eye(labels.max() + 1)[labels]])
def test_labels_that_were_numbered_afresh_are_refused(options, form):
    is_old = y[OLD] > 0
    hasher = warm(**options).fit(X[OLD][is_old], form(y[OLD][is_old] - 1))
    with pytest.raises(ValueError, match="old model puts these rows in other classes"):
        hasher.fit(X[NEW], form(y[NEW]))


def test_two_labels_that_have_changed_places_are_refused():
    hasher = warm().fit(X[OLD], y[OLD])
    with pytest.raises(ValueError, match="its class (3 is now 4|4 is now 3)"):
        hasher.fit(X[NEW], np.array([0, 1, 2, 4, 3, 5, 6, 7, 8, 9])[y[NEW]])


@pytest.mark.slow
@pytest.mark.parametrize("n_classes", [2, 10])
def test_other_features_of_the_same_width_pass(n_classes):
    rows = np.flatnonzero(y < n_classes)[:400]
    for seed in range(4):
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(32, 32)))[0]
        hasher = warm().fit(X[rows, :32], y[rows])
        codes = hasher.class_codes_
        hasher.fit(X[rows, 32:], y[rows]).fit(X[rows, 32:] @ rotation, y[rows])
        assert_array_equal(hasher.class_codes_, codes)


def test_named_columns_cannot_be_matched_with_positions():
    table = pd.DataFrame({"low": y < 4, "even": y % 2 == 0, "high": y > 6})[OLD]
    for first, second in [(table, table.to_numpy()), (table.to_numpy(), table)]:
        hasher = warm().fit(X[OLD], first)
        with pytest.raises(ValueError, match="one side has names, and the other only positions"):
            hasher.fit(X[OLD], second)


def test_settings_that_lose_the_code_space_are_refused():
    hasher = warm(SpectralHashing).fit(X[OLD]).set_params(hash_function=DummyRegressor())
    with pytest.raises(ValueError, match="bits agree"):
        hasher.fit(X[OLD])


def test_labels_of_another_type_are_refused():
    with pytest.raises(ValueError, match="finds '0' in y in place of the model's class 0"):
        warm().fit(X[OLD], y[OLD]).fit(X[NEW], y[NEW].astype(str))


def test_with_detail_a_refitted_step_is_refused():
    hasher = warm(detail=0.5).fit(PCA(20).fit_transform(X[OLD]), y[OLD])
    with pytest.raises(ValueError, match="FrozenEstimator"):
        hasher.fit(PCA(20).fit_transform(X[NEW]), y[NEW])


@pytest.mark.parametrize("rows", [y < 3, y < 5, slice(15)])
def test_without_labels_the_rows_must_stand_for_the_old_ones(rows):
    hasher = warm(SpectralHashing).fit(X[STORED])
    codes = hasher.transform(X)
    with pytest.raises(ValueError, match="sample of the old rows"):
        hasher.fit(X[rows])
    assert_array_equal(hasher.transform(X), codes)


def test_without_labels_new_kinds_of_row_may_come():
    is_old = y < 3
    old = warm(SpectralHashing).fit(X[is_old])
    new = copy.deepcopy(old).fit(X)
    task = new.transform(X[is_old]), old.transform(X[is_old]), y[is_old], y[is_old]
    assert mean_average_precision(*task) > 0.9
