import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import ndcg_score
from threadpoolctl import threadpool_limits

from mgbo_hash import pack_codes
from mgbo_hash.metrics import (
    constraint_violation,
    mean_average_precision,
    ndcg_at_k,
    neighbor_recall,
    precision_at_k,
    precision_recall_curve,
    precision_within_radius,
    recall_at_k,
)

pytestmark = pytest.mark.usefixtures("backend")


def task(distances, relevance):
    """One query, and a database at these distances from it."""
    return np.zeros((1, 8)), np.arange(8) < np.array(distances)[:, None], [1], list(relevance)


def scores_of(ranked, k):
    """AP, precision and recall of one ranking, by their definitions."""
    precisions = [np.mean(ranked[: place + 1]) for place in range(k) if ranked[place]]
    total = max(sum(ranked), 1)
    return sum(precisions) / min(k, total), len(precisions) / k, len(precisions) / total


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=6), st.data())
def test_ties_against_enumeration_of_all_orders(items, data):
    assume(any(is_relevant for _, is_relevant in items))
    k = data.draw(st.integers(1, len(items)))
    orders = [sorted(order, key=lambda item: item[0]) for order in itertools.permutations(items)]
    scores = [scores_of([hit for _, hit in order], k) for order in orders]
    for ties, expected in [("average", np.mean(scores, axis=0)), ("stable", scores[0])]:
        metrics = mean_average_precision, precision_at_k, recall_at_k
        found = [metric(*task(*zip(*items, strict=True)), k=k, ties=ties) for metric in metrics]
        assert_allclose(found, expected, atol=1e-12)


@given(st.integers(0, 99))
def test_many_multi_label_queries_against_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    codes, tags = rng.random((60, 5)) < 0.5, rng.random((60, 4)) < 0.3
    arguments = pack_codes(codes[:15]), codes[15:], sparse.coo_array(tags[:15]), tags[15:]
    distances, relevant = (codes[:15, None] != codes[15:]).sum(axis=2), tags[:15] @ tags[15:].T
    ranked = np.take_along_axis(relevant, distances.argsort(kind="stable"), axis=1)
    expected = np.mean([scores_of(row, 45)[0] for row in ranked])
    assert mean_average_precision(*arguments, ties="stable") == pytest.approx(expected)
    precision, recall, radii = precision_recall_curve(*arguments)
    assert radii.tolist() == [0, 1, 2, 3, 4, 5]
    for radius in radii:
        ball = distances <= radius
        hits = (ball & relevant).sum(axis=1)
        assert precision[radius] == pytest.approx(np.mean(hits / np.maximum(ball.sum(axis=1), 1)))
        assert recall[radius] == pytest.approx(np.mean(hits / np.maximum(relevant.sum(axis=1), 1)))


@pytest.mark.parametrize("relevance", sorted(set(itertools.permutations([1, 1, 0, 0]))))
def test_equal_codes_score_the_same_in_any_order(relevance):
    assert mean_average_precision(*task([0] * 4, relevance)) == pytest.approx(49 / 72)


def test_known_average_precisions():
    five = task(range(5), [1, 0, 0, 1, 1])
    assert mean_average_precision(*five) == pytest.approx(0.7)
    assert mean_average_precision(*five, k=3) == pytest.approx(1 / 3)
    assert mean_average_precision(*five, k=3, ties="stable", denominator="hits") == 1
    assert mean_average_precision(*task(range(3), [1, 0, 1])) == pytest.approx(5 / 6)
    assert_allclose(precision_at_k(*five, k=[1, 2, 5]), [1, 0.5, 0.6])


def test_a_query_with_no_relevant_item_scores_zero():
    assert mean_average_precision([[1], [1]], [[1], [0]], ["a", "c"], ["a", "b"]) == pytest.approx(
        0.5
    )


def test_the_radius_is_inclusive_and_an_empty_ball_scores_zero():
    queries, database = np.uint8([[0], [0b11111000]]), np.uint8([[0b11], [0b111]])
    assert precision_within_radius(queries, database, [0, 1], [0, 1]) == 0.5


def test_sharing_one_label_is_relevant():
    codes = task(range(3), [])[:2]
    tags = [[0, 1, 0], [0, 0, 1], [1, 1, 0]]
    assert mean_average_precision(*codes, [[1, 0, 1]], tags) == pytest.approx(7 / 12)


@pytest.mark.parametrize(
    "form",
    [
        lambda y: np.array(list("cab"))[y],
        lambda y: pd.Series(pd.Categorical(np.array(list("cab"))[y])),
        lambda y: np.eye(3)[y],
        lambda y: sparse.csr_matrix(np.eye(3)[y]),
        lambda y: y[:, None],
        lambda y: y.astype(float).tolist(),
    ],
)
def test_every_form_of_labels_scores_the_same(form):
    rng = np.random.default_rng(0)
    codes, y = rng.random((40, 6)) < 0.5, rng.integers(3, size=40)
    expected = mean_average_precision(codes[:9], codes[9:], y[:9], y[9:])
    assert mean_average_precision(codes[:9], codes[9:], form(y[:9]), form(y[9:])) == expected


@given(st.integers(0, 99), st.integers(1, 45))
def test_ndcg_against_scikit_learn(seed, k):
    rng = np.random.default_rng(seed)
    codes, tags = rng.random((60, 5)) < 0.5, (rng.random((60, 6)) < 0.3).astype(int)
    arguments = codes[:15], codes[15:], tags[:15], sparse.csr_array(tags[15:])
    distances = (codes[:15, None] != codes[15:]).sum(axis=2)
    gains = 2 ** (tags[:15] @ tags[15:].T) - 1
    curve = [ndcg_score(gains, -distances, k=depth) for depth in (k, 3)]
    assert_allclose(ndcg_at_k(*arguments, k=[k, 3]), curve)
    untied = distances + np.arange(45) / 45
    assert ndcg_at_k(*arguments, k=k, ties="stable") == pytest.approx(
        ndcg_score(gains, -untied, k=k)
    )


def test_ndcg_of_thousands_of_shared_labels():
    tags = np.ones((2, 2000))
    tags[0, 0] = 0
    assert ndcg_at_k([[1]], [[1], [0]], tags[1:], tags, k=1) == pytest.approx(0.5)


def test_neighbor_recall_averages_ties():
    codes = task([0, 1, 1, 2], [])[:2]
    assert_allclose(neighbor_recall(*codes, [[2, 3]], k=[1, 2, 3, 4]), [0, 0.25, 0.5, 1])
    with pytest.raises(ValueError, match="indices from 0 to 3"):
        neighbor_recall(*codes, [[-1]], k=1)


@pytest.mark.slow
def test_memory_is_bounded():
    rng = np.random.default_rng(0)
    codes, y = rng.integers(256, size=(100_000, 4), dtype=np.uint8), rng.integers(10, size=100_000)
    tracemalloc.start()
    score = mean_average_precision(codes[:5000], codes, y[:5000], y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score == pytest.approx(0.1, abs=0.002)
    assert peak < 200e6  # The distances alone would take 5e8.


def test_constraint_violation():
    B = np.random.default_rng(0).choice([-1, 1], (9001, 10))
    expected = np.linalg.norm(B.sum(axis=0)), np.linalg.norm(B.T @ B - 9001 * np.eye(10))
    assert_allclose(constraint_violation(B), expected)
    assert_allclose(constraint_violation(pack_codes(B), n_bits=10), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 0}, "k == 0, must be >= 1"),
        ({"ties": "random"}, "ties must be one of"),
        ({"denominator": "hits"}, "ties='stable'"),
        ({"query_codes": [[1, 1, 1]]}, "3 bits.*2 bits"),
        ({"query_labels": [1, 2]}, "query_labels must.*1 rows"),
        ({"query_labels": ["1"]}, "of one type"),
        ({"query_labels": [[0, 1]]}, "both be 1-D"),
        ({"database_labels": [0.5, 1]}, "continuous"),
        ({"database_labels": ["a", np.nan]}, "missing label"),
        ({"database_labels": pd.array(["a", None])}, "missing label"),
        ({"database_labels": [[1], [1, 2]]}, "MultiLabelBinarizer"),
        ({"database_labels": [[1, 2], [0, 1]]}, "indicator matrix of 0 and 1"),
    ],
)
def test_bad_arguments(change, message):
    good = {
        "query_codes": [[1, 1]],
        "database_codes": np.eye(2),
        "query_labels": [1],
        "database_labels": [0, 1],
    }
    with pytest.raises((TypeError, ValueError), match=message):
        mean_average_precision(**good | change)


@pytest.mark.slow
def test_many_queries_of_long_codes_take_little_memory():
    rng = np.random.default_rng(0)
    codes, y = rng.integers(256, size=(20_000, 32), dtype=np.uint8), rng.integers(9, size=20_000)
    tracemalloc.start()
    with threadpool_limits(2):
        for metric in (mean_average_precision, precision_recall_curve):
            metric(codes, codes[:100], y, y[:100])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_common_and_rare_tags_count_alike():
    rng = np.random.default_rng(0)
    codes, tags = rng.random((900, 5)) < 0.5, rng.random((900, 4)) < [0.5, 0.2, 0.01, 0.005]
    task = codes[:300], codes, tags[:300], tags
    distances, hits = (codes[:300, None] != codes).sum(axis=2), tags[:300] @ tags.T
    expected = np.mean((hits & (distances <= 1)).sum(axis=1) / (distances <= 1).sum(axis=1))
    assert precision_within_radius(*task, radius=1) == pytest.approx(expected)


def test_the_violation_of_very_long_codes():
    B = np.random.default_rng(0).choice([-1, 1], (10, 1000))
    expected = np.linalg.norm(B.sum(axis=0)), np.linalg.norm(B.T @ B - 10 * np.eye(1000))
    assert_allclose(constraint_violation(B), expected)
    assert_allclose(
        constraint_violation(np.ones((10, 10**5))), [10**3.5, 10 * (10**10 - 10**5) ** 0.5]
    )


@pytest.mark.filterwarnings("error")
def test_the_same_dates_match_in_any_unit():
    days = np.array(["2020-01-01", "2020-01-02"], "M8[D]")
    for other in (days.astype("M8[us]"), days, days.tolist(), list(pd.to_datetime(days))):
        assert mean_average_precision(np.eye(2), np.eye(2), days.astype("M8[ns]"), other) == 1
