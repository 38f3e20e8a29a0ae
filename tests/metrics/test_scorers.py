import pickle

import numpy as np
import pytest
import sklearn
from scipy.spatial.distance import cdist
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing, metrics
from mgbo_hash.metrics import map_scorer, precision_scorer, retrieval_scorer

SIGNS = FunctionTransformer(np.sign)
rng = np.random.default_rng(0)
X = rng.normal(size=(120, 6))
LABELS = {"classes": rng.integers(3, size=120), "tags": rng.random((120, 4)) < 0.3}


def leave_one_out(metric, y, **options):
    codes = np.sign(X)
    return [
        metric(codes[[i]], np.delete(codes, i, 0), y[[i]], np.delete(y, i, 0), **options)
        for i in range(len(X))
    ]


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize(
    ("scorer", "metric", "options"),
    [
        (map_scorer, metrics.mean_average_precision, {}),
        (precision_scorer, metrics.precision_at_k, {"k": 100}),
        (retrieval_scorer("map", k=5), metrics.mean_average_precision, {"k": 5}),
        (retrieval_scorer("recall", k=118), metrics.recall_at_k, {"k": 118}),
        (retrieval_scorer("radius"), metrics.precision_within_radius, {"radius": 2}),
        (retrieval_scorer("radius", k=0), metrics.precision_within_radius, {"radius": 0}),
        (retrieval_scorer("ndcg", k=10), metrics.ndcg_at_k, {"k": 10}),
        (retrieval_scorer("ndcg"), metrics.ndcg_at_k, {"k": 119}),
    ],
)
def test_each_row_queries_the_others(kind, scorer, metric, options):
    expected = np.mean(leave_one_out(metric, LABELS[kind], **options))
    assert pickle.loads(pickle.dumps(scorer))(SIGNS, X, LABELS[kind]) == pytest.approx(expected)


def test_weights_weigh_the_queries():
    weights, y = np.arange(120) % 3, LABELS["classes"]
    expected = np.average(leave_one_out(metrics.mean_average_precision, y), weights=weights)
    assert map_scorer(SIGNS, X, y, sample_weight=weights) == pytest.approx(expected)
    with pytest.raises(ValueError, match="sample_weight must"):
        map_scorer(SIGNS, X, y, sample_weight=-weights)


def test_without_labels_the_euclidean_neighbors_are_relevant():
    codes, scores = np.sign(X), []
    for i in range(len(X)):
        neighbors = cdist(X[[i]], np.delete(X, i, 0)).argsort()[:, :2]
        scores.append(metrics.neighbor_recall(codes[[i]], np.delete(codes, i, 0), neighbors, k=10))
    assert retrieval_scorer("recall", k=10)(SIGNS, X) == pytest.approx(np.mean(scores))


LARGE_X = np.tile(X, (25, 1))
LARGE_Y = np.tile(LABELS["classes"], 25)


def test_a_large_fold_uses_fixed_queries():
    is_early = np.arange(3000) < 1500
    exact = np.mean([map_scorer(SIGNS, LARGE_X, LARGE_Y, half) for half in (is_early, ~is_early)])
    first, second = (map_scorer(SIGNS, LARGE_X, LARGE_Y) for _ in range(2))
    assert first == second != exact
    assert first == pytest.approx(exact, abs=0.02)


def test_bad_metric():
    with pytest.raises(ValueError, match="metric must be one of 'map'"):
        retrieval_scorer("mrr")


def test_routed_weights_reach_the_scorer():
    y, weights, fold = LABELS["classes"], np.arange(120) % 3, [(np.arange(120), np.arange(120))]
    with pytest.raises(RuntimeError, match="enable_metadata_routing"):
        retrieval_scorer().set_score_request(sample_weight=True)
    with sklearn.config_context(enable_metadata_routing=True):
        for request, name in [(True, "sample_weight"), ("importance", "importance")]:
            scorer = retrieval_scorer("map").set_score_request(sample_weight=request)
            scorer = pickle.loads(pickle.dumps(scorer))
            (score,) = cross_val_score(SIGNS, X, y, scoring=scorer, cv=fold, params={name: weights})
            assert score == map_scorer(SIGNS, X, y, weights) != map_scorer(SIGNS, X, y)


@pytest.mark.parametrize(
    ("scorer", "y", "message"),
    [
        (map_scorer, np.zeros(120), "one class.*shuffle"),
        (retrieval_scorer("precision", k=119), LABELS["classes"], "120 rows is too small"),
        (retrieval_scorer("recall", k=200), None, "too small for k=200"),
        (retrieval_scorer("radius", k=6), None, "takes in all codes"),
        (map_scorer, np.arange(120), "No query.*relevant row"),
        (map_scorer, np.eye(120), "No query.*relevant row"),
    ],
)
def test_a_fold_that_cannot_tell_codes_apart_is_refused(scorer, y, message):
    with pytest.raises(ValueError, match=message):
        scorer(SIGNS, X, y)


def test_heavy_rows_are_always_among_the_queries():
    is_heavy = np.arange(3000) < 5
    exact = map_scorer(SIGNS, LARGE_X, LARGE_Y, is_heavy)
    sampled = map_scorer(SIGNS, LARGE_X, LARGE_Y, np.where(is_heavy, 1e9, 1))
    assert sampled == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    "metric", [metrics.mean_average_precision, metrics.precision_within_radius]
)
@pytest.mark.parametrize(
    ("asked", "held", "example"),
    [
        (["Cat", "dog"], ["cat", "dog"], "'Cat'.*'cat'"),
        ([1, "a"], np.array([1, "a"]), "1,.*'1'"),
        ([1, 2], [3, 4], r"no query has a relevant item.*\[1, 2\]"),
    ],
)
def test_labels_that_do_not_match_are_refused(metric, asked, held, example):
    with pytest.raises(ValueError, match=f"do not match.*{example}"):
        metric(np.eye(2), np.eye(2), asked, held)


def test_violation_scorer(digits):
    hasher = SpectralHashing(8, repair=False, random_state=0)
    pipeline = make_pipeline(FunctionTransformer(), hasher).fit(digits[0])
    B = hasher.training_codes_.astype(float)
    expected = -np.linalg.norm([*B.sum(axis=0), *(B.T @ B - 600 * np.eye(8)).ravel()]) / 600
    assert metrics.violation_scorer(pipeline, None) == pytest.approx(expected) and expected < 0
    with pytest.raises(TypeError, match="last step"):
        metrics.violation_scorer(SIGNS, X)


@pytest.mark.filterwarnings("error")
def test_folds_that_tell_codes_apart_are_scored_without_a_word(digits):
    rows, y = digits
    hasher = SupervisedDiscreteHashing(8, random_state=0).fit(rows[y < 6], y[y < 6])
    assert 0.2 < map_scorer(hasher, rows[y > 4], y[y > 4]) < 0.9
    assert 0 < precision_scorer(SIGNS, X, np.arange(120) % 20) <= 0.05
    assert 0.9 < map_scorer(SIGNS, X, np.arange(120) == 0) < 1


def test_spaces_around_labels_are_ignored_and_a_query_may_have_a_class_of_its_own():
    codes = np.eye(2)
    assert metrics.mean_average_precision(codes, codes, ["cat", "dog "], [" cat", "dog"]) == 1
    assert metrics.mean_average_precision(codes, codes, ["cat", "owl"], ["cat", "dog"]) == 0.5
