import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from mgbo_hash.hashers.anchors.graph import AnchorGraph
from mgbo_hash.hashers.graph.affinity import neighbor_graph
from mgbo_hash.hashers.graph.embedding import neighbor_embedding
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.graph.spectrum import Clusters, eigenvalue, gap_ratio


def test_anchor_graph_against_its_dense_definition():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(80, 3)).astype(np.float32)
    graph = AnchorGraph.build(
        points, np.ones(80, np.float32), np.vstack([points[:12], points[:1] + 50]), 3
    )
    assert np.abs(graph.anchors).max() < 10
    squared = np.square(points[:, None] - graph.anchors).sum(axis=2)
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


def test_the_eigenvalue_against_a_dense_solver():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 6)).astype(np.float32)
    graph = AnchorGraph.build(points, np.ones(3000, np.float32), points[:400], 3)
    F = graph.factor().toarray()
    found = eigenvalue(sparse.csr_array(F.T @ F), 16, rng)
    assert_allclose(1 - found, 1 - np.linalg.eigvalsh(F.T @ F)[-17], rtol=0.05)


def test_a_gap_is_a_drop_in_the_eigenvalues_that_later_drops_do_not_match():
    smooth = 1 - np.arange(2000) / 2500
    stepped = np.where(np.arange(2000) < 100, 0.95, 0.6) - np.arange(2000) / 20_000
    assert gap_ratio(smooth) == 1
    assert gap_ratio(stepped) > 10
    assert gap_ratio(stepped[:50]) == 1


def test_noisy_clusters_are_distinct_and_one_cloud_is_not():
    def measure(points):
        rng = np.random.default_rng(0)
        points = points.astype(np.float32)
        anchors = KMeans(700, n_init=1, max_iter=3, random_state=0).fit(points).cluster_centers_
        return AnchorGraph.build(points, np.ones(len(points), np.float32), anchors, 3).clusters(rng)

    clusters = make_blobs(5000, 32, centers=60, cluster_std=6, random_state=0)[0]
    assert measure(clusters).distinctness == 1
    assert measure(np.random.default_rng(0).normal(size=(5000, 6))).distinctness == 0


def test_the_embedding_lowers_t_snes_loss_and_parts_the_clusters():
    rng, (X, y) = np.random.default_rng(0), make_blobs(300, 8, centers=6, random_state=0)
    graph, start = neighbor_graph(X, 10), rng.normal(size=(300, 8))

    def loss(points):
        kernel = 1 / (0.04 + cdist(points, points, "cosine") / 2)
        return -np.sum(graph.toarray() / graph.sum() * np.log(kernel / kernel.sum()))

    points = neighbor_embedding(graph, start, Clusters(crowding=0, distinctness=0), rng)
    assert loss(points) < loss(start) - 1.5
    distances, is_same = cdist(points, points, "cosine"), y[:, None] == y
    assert distances[is_same].max() < distances[~is_same].min()
