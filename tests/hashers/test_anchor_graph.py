import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs

from benchmarks.data import small_classes
from mgbo_hash.hashers.anchors.graph import AnchorGraph, build_graph, hubness_offsets
from mgbo_hash.hashers.graph.affinity import neighbor_graph
from mgbo_hash.hashers.graph.smoothing import (
    KERNEL_WIDTH,
    neighbor_embedding,
    smooth_codes,
    suitable_attraction,
)


def test_anchor_graph_against_its_dense_definition():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(80, 3)).astype(np.float32)
    graph = AnchorGraph.build(
        points, np.ones(80, np.float32), np.vstack([points[:12], points[:1] + 50]), 3
    )
    assert np.abs(graph.anchors).max() < 10
    squared = np.square(points[:, None] - graph.anchors).sum(axis=2) + graph.offsets
    first, _, third = np.sort(squared).T[:3, :, None]
    Z = np.exp((first - squared) / np.maximum(third - first, graph.bandwidth)) * (squared <= third)
    Z /= Z.sum(axis=1, keepdims=True)
    A, F = Z / Z.sum(axis=0) @ Z.T, graph.factor().toarray()
    assert_allclose(F @ F.T, A, atol=1e-5)
    B = rng.permutation(np.resize([1, -1], (80, 1)))
    smoothed = Z @ smooth_codes(graph.mean_codes(B), graph.affinity(), 2, rng)
    expected = A @ A @ A @ B
    assert_allclose(
        smoothed / np.linalg.norm(smoothed), expected / np.linalg.norm(expected), atol=1e-4
    )


def test_the_offsets_are_csls_and_thin_out_the_hubs():
    anchors, points = np.split(np.random.default_rng(0).normal(size=(2500, 64)), [500])
    offsets = hubness_offsets(anchors)
    assert_allclose(offsets, -np.sort(cdist(anchors, anchors) ** 2)[:, 1:11].mean(axis=1) / 2)
    squared = cdist(points, anchors) ** 2
    plain, corrected = (np.bincount(one.argmin(axis=1)) for one in (squared, squared + offsets))
    assert corrected.max() < 0.7 * plain.max()


@pytest.mark.parametrize(
    ("points", "least", "most"),
    [
        (make_blobs(1500, 10, centers=5, random_state=0)[0], 1.8, 3),
        (small_classes(100, 15)[0], 0, 0.5),
    ],
)
def test_large_clusters_get_strong_attraction_and_small_ones_weak(points, least, most):
    rng = np.random.default_rng(0)
    graph = build_graph(points.astype(np.float32), rng).sharp_affinity()
    assert least < suitable_attraction(graph, rng) < most


def test_the_embedding_lowers_t_snes_loss_and_parts_the_clusters():
    rng, (X, y) = np.random.default_rng(0), make_blobs(300, 8, centers=6, random_state=0)
    graph, start = neighbor_graph(X, 10), rng.normal(size=(300, 8))

    def loss(points):
        kernel = 1 / (KERNEL_WIDTH + cdist(points, points, "cosine") / 2)
        return -np.sum(graph.toarray() / graph.sum() * np.log(kernel / kernel.sum()))

    points = neighbor_embedding(graph, start, 1.9, rng)
    assert loss(points) < loss(start) - 1.5
    distances, is_same = cdist(points, points, "cosine"), y[:, None] == y
    assert distances[is_same].max() < distances[~is_same].min()
