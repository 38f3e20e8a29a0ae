"""Graphs as matrices: that of the nearest neighbours, their normalisation, and random walks."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.sampling import equal_rows


def neighbor_graph(points: np.ndarray, n_neighbors: int) -> sparse.csr_array:
    """The symmetric k-nearest-neighbour graph of (n, d) points."""
    n_points = len(points)
    found, _ = nearest_rows(points, points, min(n_neighbors + 1, n_points))
    sources = np.repeat(np.arange(n_points), found.shape[1])
    ends = found.ravel()
    is_link = (sources != ends).astype(np.float32)
    links = sparse.csr_array((is_link, (sources, ends)), (n_points, n_points))
    return links + links.T


def neighbor_laplacian(points: np.ndarray, n_neighbors: int, rng: np.random.Generator) -> Any:
    """Half the normalised Laplacian of the `neighbor_graph`, in which copies of a row count once.

    With copies it is an operator, since all copies of one row are linked to all of another.
    """
    n_rows = len(points)
    firsts, groups = equal_rows(points, rng)
    if len(firsts) == n_rows:
        affinity = normalized(neighbor_graph(points, n_neighbors))
        return (sparse.eye_array(n_rows, dtype=np.float32) - affinity) * 0.5

    affinity = normalized(neighbor_graph(points[firsts], n_neighbors))
    shares = np.bincount(groups)[groups, None] ** -0.5
    membership = csr_from_rows(shares.astype(np.float32), groups[:, None], len(firsts))

    def multiply(x: np.ndarray) -> np.ndarray:
        return (x - membership @ (affinity @ (membership.T @ x))) * 0.5

    return LinearOperator((n_rows, n_rows), matvec=multiply, matmat=multiply, dtype=np.float32)


def normalized(graph: sparse.csr_array) -> sparse.csr_array:
    """``D^-1/2 A D^-1/2``, whose largest eigenvalue is 1. An isolated row stays zero."""
    scaling = sparse.diags_array(inverse_root_degrees(graph))
    return sparse.csr_array(scaling @ graph @ scaling, dtype=np.float32)


def diffuse(graph: sparse.csr_array, values: np.ndarray, n_steps: int) -> np.ndarray:
    """Smooth the (m, r) values by a random walk on the graph. Isolated nodes fade to zero."""
    degrees = graph.sum(axis=1).astype(np.float64)
    walk = sparse.csr_array(graph / np.maximum(degrees, 1e-300)[:, None])
    for _ in range(n_steps):
        # The walk keeps a constant whole while all else fades, so the mean must go first.
        values = walk @ (values - degrees @ values / degrees.sum())
        values /= np.abs(values).max() or 1.0
    return np.ascontiguousarray(values, np.float32)


def inverse_root_degrees(graph: sparse.csr_array) -> np.ndarray:
    """The diagonal of ``D^-1/2`` in float64, with 0 for an isolated node."""
    roots = np.sqrt(graph.astype(np.float64).sum(axis=1))
    return np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
