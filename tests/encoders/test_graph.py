import numpy as np
from numpy.testing import assert_allclose

from mgbo_hash.encoders.graph import AnchorGraph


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
    smoothed, expected = Z @ graph.anchor_codes(B, 2), A @ A @ A @ B
    assert_allclose(
        smoothed / np.linalg.norm(smoothed), expected / np.linalg.norm(expected), atol=1e-4
    )


def test_the_weakest_eigenvalue_against_a_dense_solver():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 6)).astype(np.float32)
    graph = AnchorGraph.build(points, np.ones(3000, np.float32), points[:400], 3)
    F = graph.factor().toarray()
    found = graph.weakest_eigenvalue(rng.normal(size=(F.shape[1], 16)))
    assert_allclose(1 - found, 1 - np.linalg.eigvalsh(F.T @ F)[-17], rtol=0.05)
