"""`SpectralHashing` with a precomputed affinity."""

import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsTransformer, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.data.graphs import adjacency, community_links, hub_links
from mgbo_hash import HammingNeighbors, NeighborsTransformer, SpectralHashing
from mgbo_hash.metrics import constraint_violation, link_scorer, mean_average_precision

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FOLDS = KFold(3, shuffle=True, random_state=0)


def graph_hasher(n_bits=16, **settings):
    return SpectralHashing(n_bits, affinity="precomputed", random_state=0, **settings)


@pytest.fixture(scope="module")
def directed(digits):
    return sparse.csr_array(kneighbors_graph(digits[0], 8))


@pytest.fixture(scope="module")
def graph(directed):
    return directed + directed.T


@pytest.fixture(scope="module")
def model(graph):
    return graph_hasher().fit(graph)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [SpectralHashing(4, affinity="precomputed")],
    expected_failed_checks=lambda estimator: dict.fromkeys(
        ["check_transformer_general", "check_transformer_data_not_an_array"],
        "fit_transform gives the solver's codes, and transform the vote of a node's neighbours.",
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_is_the_papers_model(model, graph):
    A, B = graph.toarray(), model.training_codes_
    roots = np.sqrt(A.sum(axis=1))
    trace = np.trace(B.T @ (A / np.outer(roots, roots)) @ B)
    assert model.objective_ == pytest.approx(1 - trace / B.size, abs=1e-5)
    assert model.objective_ < 0.3 and model.violation_ == (0, 0)
    assert_array_equal(graph_hasher().fit_transform(graph), B)

    values = A @ (B / roots[:, None])
    is_clear = np.abs(values) > 1e-9
    assert_array_equal(model.transform(graph)[is_clear], np.sign(values[is_clear]))
    assert_allclose(model.decision_function(A), values / (A @ (1 / roots))[:, None], atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        lambda A: A,
        lambda A: A.toarray().astype(bool),
        lambda A: A.toarray().astype(np.float16),
        lambda A: (200 * A).astype(np.uint8),
        lambda A: sparse.coo_matrix(A.T),
        lambda A: A + 9 * sparse.eye_array(600),
        lambda A: A * 2.0**-1000,
        lambda A: A * 2.0**1023,
        lambda A: pd.DataFrame(A.toarray()),
        lambda A: nx.to_scipy_sparse_array(nx.from_scipy_sparse_array(A, create_using=nx.DiGraph)),
    ],
)
def test_every_form_of_one_graph_gives_the_same_codes(form, directed, model):
    given = form(directed)
    before = pickle.dumps(given)
    assert_array_equal(graph_hasher().fit_transform(given), model.training_codes_)
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("scale", [2.0**-1060, 2.0**1020])
def test_a_code_depends_on_neither_its_batch_nor_its_unit(model, graph, scale):
    codes = model.transform(graph)
    assert_array_equal(model.transform(graph[[7]].toarray()), codes[[7]])
    many = sparse.vstack([graph * scale] * 10, format="csr")
    assert_array_equal(model.transform(many), np.tile(codes, (10, 1)))


def test_isolated_nodes_and_many_components():
    cliques = sparse.block_diag([np.ones((10, 10))] * 30 + [np.zeros((20, 20))])
    hasher = graph_hasher()
    codes = hasher.fit_transform(cliques)[:300].reshape(30, 10, 16)
    assert np.abs(codes.mean(axis=1)).mean() > 0.8
    assert len(np.unique(codes.mean(axis=1) > 0, axis=0)) == 30
    assert (hasher.transform(cliques)[300:] == hasher.training_codes_[-1]).all()


def test_weights_of_very_different_sizes(digits):
    links = kneighbors_graph(digits[0], 8, mode="distance")
    links.data = np.exp(-(links.data**2) / 10)
    with pytest.raises(ValueError, match="single link"):
        graph_hasher().fit(links)
    links.data **= 0.1
    assert graph_hasher().fit(links).objective_ < 0.5


def test_diffusion_is_a_lazy_walk_from_the_solvers_codes(model, graph, digits):
    smoothed = graph_hasher(diffusion=16)
    codes = smoothed.fit_transform(graph)
    assert_array_equal(smoothed.training_codes_, model.training_codes_)
    A = graph.toarray()
    degrees = A.sum(axis=1)
    lazy_walk = (np.eye(600) + A / degrees[:, None]) / 2
    centred = model.training_codes_ - degrees @ model.training_codes_ / degrees.sum()
    assert np.mean(codes == np.sign(np.linalg.matrix_power(lazy_walk, 16) @ centred)) > 0.999
    assert smoothed.score(graph, digits[1]) > model.score(graph, digits[1]) + 0.05


def test_grid_search_slices_both_axes(graph):
    search = GridSearchCV(graph_hasher(), {"diffusion": [0, 1000]}, cv=FOLDS, error_score="raise")
    search.fit(graph)
    assert search.best_params_ == {"diffusion": 0} and search.best_score_ > 0.15
    assert link_scorer(search, graph) == search.score(graph)


@pytest.mark.parametrize("transformer", [KNeighborsTransformer, NeighborsTransformer])
def test_after_a_neighbors_transformer(transformer, digits):
    pipeline = make_pipeline(transformer(n_neighbors=8, mode="connectivity"), graph_hasher())
    search = GridSearchCV(
        pipeline, {"spectralhashing__rho": [10]}, scoring=link_scorer, cv=FOLDS, error_score="raise"
    )
    assert search.fit(digits[0]).best_score_ > 0.15
    with pytest.raises(ValueError, match="look like distances.*connectivity"):
        make_pipeline(transformer(n_neighbors=8), graph_hasher()).fit(digits[0])


def test_stored_zeros_on_the_diagonal_are_not_taken_for_distances(digits):
    links = KNeighborsTransformer(n_neighbors=8).fit_transform(digits[0])
    links.data = 1.0 * (links.data > 0)
    assert graph_hasher().fit(links).objective_ < 0.5


def test_a_weak_penalty_on_a_graph_with_hubs_is_refused():
    hubs = adjacency(hub_links(1500))
    hasher = graph_hasher(rho=1).fit(hubs)
    with pytest.raises(ValueError, match="Raise rho"):
        hasher.set_params(rho=0.01).fit(hubs)
    assert hasher.objective_ < 0.8


@pytest.mark.parametrize(
    "penalty", [{"rho": 30}, {"rho": 1000}, {"rho": 1e5}, {"gamma": 1e-6}, {"rho": 1e4, "gamma": 5}]
)
def test_a_stiff_penalty_does_as_well_as_the_default(penalty):
    hubs = adjacency(hub_links(1500))
    stiff = graph_hasher(**penalty).fit(hubs)
    assert stiff.objective_ < graph_hasher().fit(hubs).objective_ + 0.02
    assert stiff.history_["rho"][0] <= 2.5 and stiff.history_["rho"][-1] == stiff.rho


@pytest.mark.parametrize(("n_nodes", "n_communities"), [(120, 6), (2000, 4)])
def test_spare_bits_do_not_split_communities(n_nodes, n_communities):
    graph = adjacency(community_links(n_nodes, n_communities))
    communities = np.arange(n_nodes) % n_communities
    hasher = graph_hasher(32)
    smoothed = hasher.fit_transform(graph)
    raw, better = (
        mean_average_precision(codes, codes, communities, communities)
        for codes in (hasher.training_codes_, smoothed)
    )
    assert raw < 0.7 and better > 0.96


def test_unused_ids_share_a_far_code_and_leave_the_others_alone(graph, model):
    ids = np.sort(np.random.default_rng(0).choice(1800, 600, replace=False))
    spread = sparse.eye_array(1800, format="csr")[ids]
    with_gaps = spread.T @ graph @ spread
    hasher = graph_hasher()
    codes = hasher.fit_transform(with_gaps)
    assert_array_equal(codes[ids], model.training_codes_)
    assert hasher.violation_ == constraint_violation(hasher.training_codes_[ids])
    unused = np.delete(codes, ids, axis=0)
    assert (unused == hasher.transform(np.zeros((1, 1800)))).all()
    found = HammingNeighbors(20).fit(codes).kneighbors(codes[ids], return_distance=False)
    assert np.isin(found, ids).mean() > 0.95


@pytest.mark.parametrize(
    "small", [nx.complete_graph(40), nx.karate_club_graph(), nx.star_graph(200), nx.path_graph(20)]
)
def test_small_graphs_fit_in_silence(small):
    assert graph_hasher().fit(nx.to_scipy_sparse_array(small)).violation_.balance <= 4


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((5, 3)), r"square.*\(5, 3\)"),
        (1 - 2 * np.eye(5)[::-1], "negative weight -1"),
        (sparse.csr_array(np.full((5, 5), np.nan)), "NaN"),
        (np.full((5, 5), np.inf), "infinity"),
        (np.eye(5), "links no nodes"),
        (nx.path_graph(5), "to_scipy_sparse_array"),
    ],
)
def test_bad_graphs(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        graph_hasher(2).fit(matrix)


def test_bad_links(model):
    with pytest.raises(ValueError, match="a column for each training node"):
        model.transform(np.ones((2, 599)))
    with pytest.raises(ValueError, match="non-negative"):
        model.transform(-np.ones((2, 600)))


@pytest.mark.parametrize(
    "setting", [{"hash_function": Ridge()}, {"max_samples": 100}, {"warm_start": True}]
)
def test_settings_that_need_features_are_refused(setting, graph):
    with pytest.raises(ValueError, match=f"precomputed', {next(iter(setting))} must be"):
        graph_hasher(**setting).fit(graph)


def test_a_model_of_links_cannot_be_continued_on_features(graph):
    hasher = graph_hasher().fit(graph).set_params(affinity="anchors", warm_start=True)
    with pytest.raises(ValueError, match="from a model of links"):
        hasher.fit(graph)


def test_stored_models_give_the_same_codes(model, graph):
    data = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=data)
    assert trusted == ["mgbo_hash.SpectralHashing"]
    for copy in (pickle.loads(pickle.dumps(model)), skops.io.loads(data, trusted)):
        assert_array_equal(copy.transform(graph), model.transform(graph))


def test_a_table_of_links_must_have_its_rows_and_columns_in_one_order(graph):
    table = pd.DataFrame(graph.toarray())
    codes = graph_hasher().fit_transform(table.to_numpy())
    assert_array_equal(graph_hasher().fit_transform(table), codes)
    with pytest.raises(ValueError, match="different orders"):
        graph_hasher().fit(table.iloc[::-1])


def test_one_link_among_millions_of_ids_is_refused_in_little_memory():
    graph = sparse.coo_array(([1.0], ([0], [19_999_999])), shape=(20_000_000,) * 2)
    tracemalloc.start()
    with pytest.raises((ValueError, MemoryError), match="without gaps"):
        SpectralHashing(4096, affinity="precomputed").fit(graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6
