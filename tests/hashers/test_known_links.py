"""`SpectralHashing.fit` with ``links``."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler

from benchmarks.data.graphs import adjacency, class_pairs, incidence, with_wrong_pairs
from mgbo_hash import SpectralHashing
from mgbo_hash.hashers.known_links import KnownLinks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hasher(**settings):
    return SpectralHashing(16, random_state=0, **settings)


def neighbors(X):
    graph = kneighbors_graph(X, 8)
    return graph + graph.T


@pytest.fixture(scope="module")
def data(digits):
    """Each class is two digits, which only links can join. The last 200 rows are held out."""
    X, y = digits[0], digits[1] % 5
    return X[:400], y[:400], X[400:], y[400:]


@pytest.fixture(scope="module")
def groups(data):
    return np.where(np.arange(400) % 3, -1, data[1])


@pytest.fixture(scope="module")
def pairs(data):
    return class_pairs(data[1], 300, seed=0)


@pytest.fixture(scope="module")
def linked(data, groups):
    return hasher().fit(data[0], links=groups)


@pytest.mark.parametrize(
    "settings", [{}, {"diffusion": 8}, {"affinity": neighbors}, {"max_samples": 200}]
)
def test_links_bring_unseen_rows_together(settings, data, groups, pairs):
    X, _, *held_out = data
    without = hasher(**settings).fit(X).score(*held_out)
    for links in (groups, incidence(pairs, 400)):
        assert hasher(**settings).fit(X, links=links).score(*held_out) > without + 0.08


def test_the_solver_hears_the_links(data, pairs):
    def agreement(links):
        codes = hasher().fit(data[0], links=links).training_codes_
        return np.mean(codes[pairs[:, 0]] == codes[pairs[:, 1]])

    assert agreement(incidence(pairs, 400)) > agreement(None) + 0.1


def test_light_links_count_for_little(data, pairs):
    X, y, *held_out = data
    random_pairs = with_wrong_pairs(class_pairs(y, 900, seed=1), 1, 400, seed=1)
    links = incidence(np.vstack([pairs, random_pairs]), 400)
    weights = np.where(np.arange(1200) < 300, 1, 0.01)
    even, weighted = (hasher().fit(X, links=one) for one in (links, links * weights))
    assert weighted.score(*held_out) > even.score(*held_out) + 0.1


def test_the_graph_and_the_factor_against_all_pairs():
    groups = np.array([0, 0, 1, 1, 1, 1, 1, 1, -1, 2])
    is_pair = (groups[:, None] == groups) & (groups >= 0) & ~np.eye(10, dtype=bool)
    n_partners = np.maximum(is_pair.sum(axis=1, keepdims=True), 1)
    links, rng = KnownLinks.read(groups, 10), np.random.default_rng(0)
    mean = np.mean([links.graph(rng).toarray() for _ in range(400)], axis=0)
    assert_allclose(mean, is_pair / n_partners, atol=0.03)
    with_loops = is_pair + np.diag(is_pair.any(axis=1))
    assert_allclose((links.factor() @ links.factor().T).toarray(), with_loops / (n_partners + 1))


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda groups: groups[:, None],
        lambda groups: np.where(groups < 0, np.nan, groups),
        lambda groups: np.where(groups < 0, -1, groups + 2**60),
        lambda groups: np.where(groups < 0, np.arange(10, 410), groups),
        lambda groups: np.ma.masked_less(groups, 0),
        lambda groups: [f"ticket {one}" if one >= 0 else None for one in groups],
        lambda groups: pd.Series(groups, dtype="Int64").where(groups >= 0),
        lambda groups: pd.DataFrame({"group": groups}),
        lambda groups: pl.Series(groups).replace(-1, None),
        lambda groups: groups[:, None] == np.arange(7),
        lambda groups: sparse.coo_matrix(1e300 * (groups[:, None] == np.arange(5)[::-1])),
        lambda groups: pd.get_dummies(groups).drop(columns=-1),
    ],
)
def test_every_form_of_the_groups_gives_the_same_codes(form, data, groups, linked):
    codes = hasher().fit_transform(data[0], links=form(groups))
    assert_array_equal(codes, linked.transform(data[0]))


def test_links_that_join_no_rows_change_nothing(data):
    codes = hasher().fit_transform(data[0])
    for links in (np.full(400, -1), np.arange(400), sparse.csr_array((400, 0)), np.eye(400)):
        assert_array_equal(hasher().fit_transform(data[0], links=links), codes)


@pytest.mark.parametrize("mistake", ["pairs", "a pair for each row", "adjacency"])
def test_a_likely_mistake_is_refused_with_a_line_that_converts_it(mistake, data):
    X = data[0]
    pairs = np.column_stack([np.arange(400), (np.arange(400) + 7) % 400])
    pairs = pairs[:100] if mistake == "pairs" else pairs
    links = adjacency(pairs) if mistake == "adjacency" else pairs
    with pytest.raises(ValueError, match="onvert it by") as refusal:
        hasher().fit(X, links=links)
    names = {"np": np, "scipy": scipy, "X": X, "pairs": pairs, "links": links}
    exec(re.search(r"it by: (.*len\(pairs\)\)\))", str(refusal.value))[1], names)
    converted, wanted = names["links"], incidence(pairs, 400)
    assert not (converted @ converted.T - wanted @ wanted.T).nnz


def test_the_nearest_ordinary_inputs_pass(data, groups, pairs):
    X = data[0]
    two_groups = groups[:, None] == np.arange(2)
    one_group = two_groups[:, :1]
    fold = adjacency(pairs, 450)[:400]
    for links in (two_groups.astype(int), 3.0 * two_groups, one_group, 0.5 * one_group, fold):
        assert hasher(diffusion=0).fit(X, links=links).objective_ < 0.5


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (np.zeros(399), r"each of the 400 rows; got shape \(399,\)"),
        (np.zeros((400, 2, 2)), "got shape"),
        (np.ones(400, bool), "one group or two"),
        (np.linspace(0, 1, 400), "continuous"),
        (-np.ones((400, 3)), "non-negative"),
        (np.full((400, 3), np.nan), "NaN"),
        (np.full((400, 3), "a"), "must hold weights"),
    ],
)
def test_bad_links_are_refused_and_change_nothing(links, message, data, linked):
    codes = linked.transform(data[0])
    with pytest.raises(ValueError, match=message):
        linked.fit(data[0], links=links)
    assert_array_equal(linked.transform(data[0]), codes)


def test_links_in_another_order_are_refused(data, groups):
    with pytest.raises(ValueError, match="different orders"):
        hasher().fit(pd.DataFrame(data[0]), links=pd.Series(groups).iloc[::-1])


@pytest.mark.parametrize("affinity", ["linear", "precomputed"])
def test_affinities_that_cannot_use_links_refuse_them(affinity, data, groups):
    with pytest.raises(ValueError, match=f"affinity='{affinity}'"):
        hasher(affinity=affinity).fit(data[0], links=groups)


@pytest.mark.parametrize("is_routed", [False, True])
def test_a_search_slices_the_links(is_routed, data, pairs):
    X, y, *_ = data
    pipeline = Pipeline([("scale", MaxAbsScaler()), ("hash", hasher())])
    search = GridSearchCV(pipeline, {"hash__rho": [10]}, cv=KFold(2), error_score="raise")
    without = search.fit(X, y).best_score_
    links = {"links" if is_routed else "hash__links": incidence(pairs, 400)}
    with config_context(enable_metadata_routing=is_routed):
        assert search.fit(X, y, **links).best_score_ > without + 0.04
        assert_array_equal(pipeline.fit_transform(X, **links), search.transform(X))


def test_a_sample_keeps_its_pairs_whole():
    links = KnownLinks.read(incidence(np.arange(200).reshape(-1, 2), 100_000), 100_000)
    sample = links.sample(1000, np.random.default_rng(0))
    assert len(np.unique(sample)) == 1000 and links.take(sample).members.shape == (1000, 100)


def test_a_warm_start_takes_links_and_keeps_the_code_space(data, groups):
    X, _, *held_out = data
    model = hasher(warm_start=True).fit(X)
    codes, score = model.transform(X), model.score(*held_out)
    model.fit(X, links=groups)
    assert np.mean(model.transform(X) == codes) > 0.75 and model.score(*held_out) > score


@pytest.mark.slow
def test_a_huge_group_takes_memory_by_its_rows():
    X = np.random.default_rng(0).normal(size=(110_000, 8))
    tracemalloc.start()
    hasher(n_anchors=500).fit(X, links=np.where(np.arange(len(X)) < 100_000, 0, -1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * len(X)
