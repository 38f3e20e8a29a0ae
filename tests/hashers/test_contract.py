"""The estimators as scikit-learn citizens."""

import copy
import re
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mgbo_hash import (
    BinaryOrthogonalHashing,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
)
from mgbo_hash.hashers import base
from mgbo_hash.metrics import constraint_violation, map_scorer, precision_scorer
from mgbo_hash.optimize import LowRank

FOLDS = KFold(2, shuffle=True, random_state=0)


@pytest.mark.filterwarnings("ignore:.*independent groups")
@parametrize_with_checks([SpectralHashing(), SupervisedDiscreteHashing()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*independent groups")
@parametrize_with_checks([BinaryOrthogonalHashing(), ReconstructiveHashing()])
def test_scikit_learn_checks_of_the_other_hashers(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("error")
def test_a_default_fit_is_silent_and_consistent(hasher, digits, capsys):
    X, y = digits
    codes = hasher.fit_transform(X, y)
    assert capsys.readouterr() == ("", "")
    assert (codes.dtype, codes.shape) == (np.int8, (600, 16))
    assert_array_equal(codes, np.where(hasher.decision_function(X) >= 0, 1, -1))
    assert_array_equal(codes, clone(hasher).fit(X, y).transform(X))
    assert hasher.violation_ == constraint_violation(hasher.training_codes_) == (0, 0)
    assert hasher.n_iter_ == len(hasher.history_["value"])
    assert (hasher.score(X, y) == map_scorer(hasher, X, y)) != hasattr(hasher, "decoder_")


def test_feature_names_and_set_output(hasher, digits):
    frame = pd.DataFrame(digits[0]).add_prefix("pixel")
    codes = hasher.set_output(transform="pandas").fit_transform(frame, digits[1])
    assert list(codes) == [f"{type(hasher).__name__.lower()}{bit}" for bit in range(16)]
    assert set(codes.dtypes) == {np.dtype(np.int8)}
    assert list(hasher.feature_names_in_) == list(frame)
    assert hasher.score(frame, digits[1]) > 0.5
    with pytest.raises(ValueError, match="feature names"):
        hasher.transform(frame.iloc[:, ::-1])
    assert not hasattr(hasher.fit(*digits), "feature_names_in_")


def test_metadata_routing(digits):
    weights = 1.0 * (digits[1] == 8)
    with sklearn.config_context(enable_metadata_routing=True):
        hasher = SpectralHashing(8, random_state=0).set_score_request(sample_weight=True)
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, hasher).fit(*digits)
        weighted = pipeline.score(*digits, sample_weight=weights)
        assert weighted == map_scorer(pipeline, *digits, weights) != pipeline.score(*digits)
        search = GridSearchCV(
            hasher, {"rho": [1]}, scoring=map_scorer, cv=FOLDS, error_score="raise"
        )
        assert search.fit(*digits).best_score_ > 0.5


@pytest.mark.parametrize(
    ("estimator", "scoring", "uses_labels", "least"),
    [
        (SupervisedDiscreteHashing, {"map": map_scorer, "precision": precision_scorer}, True, 0.9),
        (SpectralHashing, map_scorer, False, 0.2),
        pytest.param(SpectralHashing, None, False, 0.2, marks=pytest.mark.slow),
    ],
)
def test_grid_search(digits, estimator, scoring, uses_labels, least):
    name = estimator.__name__.lower()
    search = GridSearchCV(
        make_pipeline(StandardScaler(), estimator(16, random_state=0)),
        {f"{name}__rho": [0.1, 10], f"{name}__gamma": [0.002, 0.2]},
        scoring=scoring,
        refit="map" if isinstance(scoring, dict) else True,
        cv=FOLDS,
        n_jobs=2 if scoring is None else 1,
        error_score="raise",
    ).fit(digits[0], digits[1] if uses_labels else None)
    assert search.best_score_ > least
    assert (
        len(set(search.cv_results_.get("mean_test_score", search.cv_results_.get("mean_test_map"))))
        > 2
    )


def test_the_hash_function_is_tunable(digits):
    hasher = SupervisedDiscreteHashing(16, hash_function=Ridge(), random_state=0)
    search = GridSearchCV(hasher, {"hash_function__alpha": [1e4, 1]}, cv=FOLDS).fit(*digits)
    assert search.best_estimator_.hash_function_.estimator.alpha == 1
    assert not hasattr(search.best_estimator_.hash_function, "coef_")


@pytest.mark.parametrize(
    ("hasher", "failure"),
    [("anchors", KeyboardInterrupt), ("pursuit", MemoryError), ("rbf", KeyboardInterrupt)],
    indirect=["hasher"],
)
def test_a_failed_fit_leaves_the_estimator_as_it_was(hasher, fitted, digits, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    X, y = digits
    refitted = copy.deepcopy(fitted)
    training_codes = refitted.training_codes_
    monkeypatch.setattr(base, "_check_collapse", fail)
    for estimator in (refitted, hasher):
        with pytest.raises(failure):
            estimator.fit(X[:102, :20], y[:102])
    assert refitted.training_codes_ is training_codes
    assert_array_equal(refitted.transform(X), fitted.transform(X))
    with pytest.raises(NotFittedError):
        hasher.transform(X)


def test_too_few_iterations_warn(digits):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        SpectralHashing(max_iter=2).fit(digits[0])


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_verbose_shows_each_stage_with_its_time(digits, capsys, monkeypatch, has_tqdm):
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    SpectralHashing(8, verbose=True).fit(digits[0])
    shown = capsys.readouterr().err
    for stage in ("reduction", "anchors", "start", "descent", "repair", "hash function"):
        assert re.search(rf"{stage}.*\d\.\d\d s", shown)
    assert ("100%" in shown) == has_tqdm


BAD_PARAMETERS = {
    "n_bits": [0, 1.5, True, 10**6],
    "rho": [-1, np.nan, "a"],
    "gamma": [0, np.inf],
    "max_iter": [0],
    "tol": [-1],
    "repair": ["yes"],
    "class_weight": ["even", [1, 2]],
    "warm_start": ["yes"],
    "init": ["pca"],
    "continuation": ["no"],
    "objective": ["laplacian", LowRank([[1]])],
    "balance": ["yes"],
    "n_anchors": [0, "many", 10**6],
    "n_components": [0, 10**6],
    "metric": ["l1"],
    "hash_function": ["mlp", Ridge, StandardScaler()],
    "max_samples": [1, 1.5, "half"],
    "random_state": ["seed", -1],
    "verbose": ["loud"],
    "affinity": ["rbf"],
    "n_neighbors": [0],
    "diffusion": [-1, "lots"],
    "targets": ["labels"],
    "alpha": [-1],
    "delta": [-1],
    "detail": [-0.1, 1.1, "some"],
    "unlabeled": [[-1], {-1}],
}


@pytest.mark.parametrize(
    "estimator",
    [BinaryOrthogonalHashing, ReconstructiveHashing, SpectralHashing, SupervisedDiscreteHashing],
)
def test_every_parameter_is_checked_by_name(estimator, digits):
    for name in estimator().get_params():
        for value in BAD_PARAMETERS[name]:
            with pytest.raises((TypeError, ValueError), match=f"^{name} .*must be"):
                estimator(**{name: value}).fit(*digits)


def test_a_fit_too_large_for_memory_is_refused_at_once():
    X = np.broadcast_to(np.float32(1), (10**9, 4))
    with pytest.raises(ValueError, match="GiB. Set max_samples"):
        SpectralHashing().fit(X)
