"""The results of a search as a sparse graph."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from mgbo_hash.features.nearest import other_places

MODES = ("connectivity", "distance")


def as_graph(distances: np.ndarray, indices: np.ndarray, n_rows: int, mode: str) -> Any:
    """The (n_queries, k) results as CSR of n_rows columns, in their order, with zeros stored."""
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    return ragged_graph(distances.ravel(), indices.ravel(), starts, n_rows, mode)


def ragged_graph(
    distances: np.ndarray, indices: np.ndarray, starts: np.ndarray, n_rows: int, mode: str
) -> Any:
    """The same for results that lie end to end, with each query's from its start to the next."""
    entries = distances.astype(np.float64) if mode == "distance" else np.ones(len(indices))
    graph = sparse.csr_matrix((entries, indices, starts), (len(starts) - 1, n_rows))
    if get_config().get("sparse_interface") == "sparray":
        return sparse.csr_array(graph)
    return graph


def without_self(
    distances: np.ndarray, indices: np.ndarray, own_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (n, k + 1) results, the first k that are not the query's own row."""
    others = other_places(indices, own_rows)
    return np.take_along_axis(distances, others, 1), np.take_along_axis(indices, others, 1)
