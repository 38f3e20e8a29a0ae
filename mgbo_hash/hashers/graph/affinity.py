"""Graphs on the training rows themselves: a user's affinity, or that of the nearest neighbours."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mgbo_hash._support.alignment import check_square_aligned
from mgbo_hash._support.containers import is_real, unmasked
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.sampling import equal_rows
from mgbo_hash.features.weights import check_weights, without_loops
from mgbo_hash.hashers.graph.links import inverse_root_degrees

# The two halves of a matrix may differ by this fraction of its largest entry, through rounding.
SYMMETRY_TOLERANCE = 1e-5
# Links that hold less than this fraction of a row's weight are lost beside its diagonal entry.
NEGLIGIBLE_LINKS = 1e-3
# Up to this fraction of the rows may be linked only because they are duplicates.
MIN_LINKED_ROWS = 0.1


def read_affinity(matrix: Any, n_rows: int) -> sparse.csr_array:
    """A checked float64 copy of what an ``affinity`` callable returned, with entries up to 1."""
    name = "The matrix that affinity returned"
    check_square_aligned(matrix, "the affinity")
    matrix = matrix if sparse.issparse(matrix) else np.asarray(unmasked(matrix))
    if matrix.shape != (n_rows, n_rows):
        raise ValueError(
            f"{name} must have shape {(n_rows, n_rows)}, for the rows that it was given; "
            f"got shape {matrix.shape}."
        )
    if not is_real(matrix.dtype):
        raise ValueError(f"{name} must hold real numbers, none missing; got dtype {matrix.dtype}.")
    graph = sparse.csr_array(matrix.astype(np.float64))
    if not np.isfinite(graph.data).all():
        raise ValueError(f"{name} must be finite; it contains NaN or infinity.")
    if graph.min() < 0:
        raise ValueError(f"{name} must be non-negative; it has the negative entry {graph.min()}.")
    if graph.max() == 0:
        raise ValueError(f"{name} is all zeros, so it links no rows.")
    graph.data /= graph.max()
    if abs(graph - graph.T).max() > SYMMETRY_TOLERANCE:
        raise ValueError(f"{name} is not symmetric. Return A + A.T, or A.maximum(A.T).")
    graph = sparse.csr_array((graph + graph.T) / 2)

    links = without_loops(graph)
    degrees = graph.sum(axis=1)
    is_linked = links.sum(axis=1) > NEGLIGIBLE_LINKS * degrees
    if np.count_nonzero(is_linked) < MIN_LINKED_ROWS * np.count_nonzero(degrees):
        raise ValueError(
            f"{name} has nearly all of its weight on the diagonal, so it links no rows. If it "
            "comes from a kernel, widen that."
        )
    check_weights(graph, links, "the matrix that affinity returned")
    return graph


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
