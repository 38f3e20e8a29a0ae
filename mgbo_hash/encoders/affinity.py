"""Graphs on the training rows themselves: a user's affinity, or that of the nearest neighbours."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.containers import is_real, unmasked
from mgbo_hash.encoders.stored.links import inverse_root_degrees
from mgbo_hash.features.nearest import nearest_rows

# The two halves of a matrix may differ by this fraction of its largest entry, through rounding.
SYMMETRY_TOLERANCE = 1e-5


def read_affinity(matrix: Any, n_rows: int) -> sparse.csr_array:
    """A checked float32 copy of what an ``affinity`` callable returned, with entries up to 1."""
    name = "The matrix that affinity returned"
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
    graph = graph / graph.max()
    if abs(graph - graph.T).max() > SYMMETRY_TOLERANCE:
        raise ValueError(f"{name} is not symmetric. Return A + A.T, or A.maximum(A.T).")
    return sparse.csr_array((graph + graph.T) / 2, dtype=np.float32)


def neighbor_graph(points: np.ndarray, n_neighbors: int) -> sparse.csr_array:
    """The symmetric k-nearest-neighbour graph of (n, d) points."""
    n_points = len(points)
    found, _ = nearest_rows(points, points, min(n_neighbors + 1, n_points))
    sources = np.repeat(np.arange(n_points), found.shape[1])
    ends = found.ravel()
    is_link = (sources != ends).astype(np.float32)
    links = sparse.csr_array((is_link, (sources, ends)), (n_points, n_points))
    return links + links.T


def normalized(graph: sparse.csr_array) -> sparse.csr_array:
    """``D^-1/2 A D^-1/2``, whose largest eigenvalue is 1. An isolated row stays zero."""
    scaling = sparse.diags_array(inverse_root_degrees(graph))
    return sparse.csr_array(scaling @ graph @ scaling, dtype=np.float32)
