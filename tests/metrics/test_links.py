import copy
import itertools

import numpy as np
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsTransformer, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mgbo_hash import HammingNeighbors, SpectralHashing
from mgbo_hash.metrics import link_scorer


@pytest.fixture(scope="module")
def graph(digits):
    links = kneighbors_graph(digits[0], 6)
    return sparse.csr_array(links + links.T)


@pytest.fixture(scope="module")
def model(graph):
    return SpectralHashing(12, affinity="precomputed", random_state=0).fit(graph[:500, :500])


def expected_precision(distances, is_hit):
    """AP with ties averaged, from all the ways to place the hits within each tie."""
    total = 0
    for distance in np.unique(distances[is_hit]):
        nearer, tied = distances < distance, distances == distance
        placings = itertools.combinations(range(1, tied.sum() + 1), is_hit[tied].sum())
        hits = is_hit[nearer].sum() + np.arange(1, is_hit[tied].sum() + 1)
        total += np.mean([np.sum(hits / (nearer.sum() + places)) for places in placings])
    return total / is_hit.sum()


def scores_of_all_halves(model, links):
    linked = np.flatnonzero(links)
    for hidden in itertools.combinations(linked, len(linked) // 2):
        is_hidden = np.isin(np.arange(len(links)), hidden)
        known = np.where(is_hidden, 0, links)
        distances = (model.transform([known]) != model.training_codes_).sum(axis=1)
        yield expected_precision(distances[known == 0], is_hidden[known == 0])


@pytest.mark.usefixtures("backend")
def test_a_node_scores_as_one_of_its_halves_does_by_brute_force(model, graph):
    rows = [row for row in graph[500:, :500].toarray() if 2 <= np.count_nonzero(row) <= 5]
    assert len(rows) > 10
    for row in rows:
        score = link_scorer(model, [row])
        assert np.isclose(list(scores_of_all_halves(model, row)), score).any()


def test_the_score_is_a_weighted_mean_over_nodes_with_two_links(model, graph):
    links = graph[500:, :500]
    scored = np.flatnonzero(np.diff(links.indptr) >= 2)
    assert len(scored) < 100
    scores = [link_scorer(model, links[[row]]) for row in scored]
    assert (
        model.score(links) == link_scorer(model, links.toarray()) == pytest.approx(np.mean(scores))
    )
    weights = np.arange(100) % 3
    expected = np.average(scores, weights=weights[scored])
    assert model.score(links, sample_weight=weights) == pytest.approx(expected)


def test_a_large_fold_uses_fixed_nodes(model, graph):
    exact = link_scorer(model, graph[:, :500])
    many = sparse.vstack([graph[:, :500]] * 5, format="csr")
    first, second = (link_scorer(model, many) for _ in range(2))
    assert first == second != exact
    assert first == pytest.approx(exact, abs=0.03)


def test_the_steps_before_the_hasher_make_the_links(digits):
    linker = make_pipeline(StandardScaler(), KNeighborsTransformer(mode="connectivity"))
    hasher = SpectralHashing(12, affinity="precomputed", random_state=0)
    pipeline = make_pipeline(linker, "passthrough", hasher, HammingNeighbors()).fit(digits[0][:500])
    expected = link_scorer(hasher, linker.transform(digits[0][500:]))
    assert link_scorer(pipeline, digits[0][500:]) == expected
    assert link_scorer(FrozenEstimator(pipeline), digits[0][500:]) == expected


def test_what_cannot_be_scored(model, graph):
    with pytest.raises(ValueError, match="at least two links"):
        link_scorer(model, np.eye(3, 500))
    with pytest.raises(ValueError, match="a column for each training node"):
        link_scorer(model, graph)
    with pytest.raises(TypeError, match="affinity='precomputed'"):
        link_scorer(SpectralHashing(), graph)
    with pytest.raises(NotFittedError):
        link_scorer(SpectralHashing(affinity="precomputed"), graph)
    with pytest.raises(ValueError, match="links to every training node"):
        link_scorer(model, np.ones((3, 500)))


def test_self_loops_of_the_fitted_graph_do_not_count(graph):
    hasher = SpectralHashing(8, affinity="precomputed", random_state=0).fit(graph)
    assert hasher.score(graph + sparse.eye_array(graph.shape[0])) == hasher.score(graph)


def test_it_can_ask_for_routed_weights(graph):
    hasher = SpectralHashing(8, affinity="precomputed", random_state=0)
    train, test = np.arange(500), np.arange(500, graph.shape[0])
    weights = np.arange(graph.shape[0]) % 3
    with config_context(enable_metadata_routing=True):
        scorer = copy.copy(link_scorer).set_score_request(sample_weight=True)
        scores = cross_val_score(
            hasher, graph, scoring=scorer, cv=[(train, test)], params={"sample_weight": weights}
        )
    hasher.fit(graph[train][:, train])
    links = graph[test][:, train]
    assert scores[0] == link_scorer(hasher, links, sample_weight=weights[test])
    assert scores[0] != link_scorer(hasher, links)
