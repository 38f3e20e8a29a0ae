"""The baselines and the score of the graph benchmark do what their rules say."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.baselines import graphs
from benchmarks.data.graphs import hide_links, ring_links
from benchmarks.harness.links import DEPTH, inner_products, link_recall
from mgbo_hash.metrics import constraint_violation

N_NODES = 1200
DATA = hide_links(ring_links(N_NODES), seed=0)


def test_adamic_adar_against_networkx():
    scores = graphs.adamic_adar(DATA.known, np.array([0]))[0]
    pairs = [(0, node) for node in range(1, N_NODES)]
    expected = nx.adamic_adar_index(nx.from_scipy_sparse_array(DATA.known), pairs)
    assert scores[1:].any()
    assert_allclose(scores[1:], [score for _, _, score in expected], rtol=1e-5)


def test_link_recall_against_a_sort_for_each_node():
    scores = np.random.default_rng(0).normal(size=(N_NODES, N_NODES))
    scores += 2 * DATA.hidden.toarray()
    recalls = []
    for node in range(N_NODES):
        known = set(DATA.known[[node]].indices)
        hidden = set(DATA.hidden[[node]].indices)
        if known and hidden:
            ranked = [other for other in np.argsort(-scores[node]) if other not in known | {node}]
            recalls.append(len(hidden & set(ranked[:DEPTH])) / len(hidden))
    assert_allclose(link_recall(DATA, lambda nodes: scores[nodes]), np.mean(recalls))


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (graphs.box_codes, {}),
        (graphs.spectral_codes, {"regularization": 1}),
        (graphs.alternating_codes, {"weight": 0.1, "regularization": 1}),
        (graphs.als_codes, {"alpha": 50, "regularization": 5}),
    ],
)
def test_each_baseline_finds_links_far_above_chance(method, settings):
    if method is graphs.als_codes:
        pytest.importorskip("implicit", reason="ALS needs the extra 'benchmark'")
    codes = method(DATA.known, 16, 0, **settings)
    assert link_recall(DATA, inner_products(codes, codes)) > 5 * DEPTH / N_NODES


def test_the_box_method_meets_the_constraints():
    assert constraint_violation(graphs.box_codes(DATA.known, 8, 0)) == (0, 0)
