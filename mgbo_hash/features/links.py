"""Graphs as input, and tests for weights that cannot be what was meant.

The argument ``links`` of a fit on features is another matter: see `hashers.known_links`.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from mgbo_hash._support import lazy
from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_square_aligned
from mgbo_hash._support.containers import widen
from mgbo_hash._support.ranges import entry_rows
from mgbo_hash.features.reading import check_all_finite, read_rows

# Weights that rise this often, and never fall, are not in that order by chance.
MIN_RISES = 16

# A matrix of distances has nearly all of its entries, and a graph of links has far fewer.
MIN_DISTANCE_DENSITY = 0.9
# Enough nodes to tell distances from similarities.
SAMPLE_NODES = 256
# In noise, the least and the greatest eigenvalue are equally large. In distances, the least is over
# this many times as large.
NEGATIVE_DOMINANCE = 2.0
# Rounding leaves the distance from a row to itself under this fraction of the largest distance.
ROUNDING = 1e-3
# A node hangs on one link if that has this fraction of its weight.
DOMINANT_LINK = 0.9
# That is suspect only if the node has at least this many links.
MIN_LINKS = 5


def read_node_links(hasher: BaseEstimator, X: MatrixLike) -> sparse.csr_array:
    """The (m, n) weights of the links from some nodes to a fitted hasher's n training nodes."""
    X = _in_memory(X)
    # A bare estimator stands in, so that bad values are reported before a bad number of columns.
    links = _as_weights(read_rows(BaseEstimator(), X, reset=True, min_rows=0))
    if links.shape[1] != hasher.n_features_in_:
        raise ValueError(
            f"X has {links.shape[1]} features, but {type(hasher).__name__} is expecting "
            f"{hasher.n_features_in_} features as input. With affinity='precomputed', X needs a "
            "column for each training node."
        )
    validate_data(hasher, X, reset=False, skip_check_array=True)  # Compares the columns' names.
    return links


def read_graph(hasher: BaseEstimator, X: MatrixLike) -> sparse.csr_array:
    """The checked (n, n) links between the training nodes, as an `undirected` graph."""
    if hasattr(type(X), "edges"):
        raise TypeError(
            f"X must be a matrix; got a {type(X).__name__}. For a networkx graph, pass "
            "networkx.to_scipy_sparse_array(graph)."
        )
    check_square_aligned(X, "X")
    X = read_rows(hasher, _in_memory(X), reset=True, min_rows=2)
    links = _as_weights(X)
    if X.shape[0] != X.shape[1]:
        raise ValueError(
            "With affinity='precomputed', X must be a square matrix of the links between nodes; "
            f"got shape {X.shape}. For features, use affinity='anchors'."
        )
    if _is_stored_like_distances(X):
        raise ValueError(
            "The weights of X look like distances: they rise along each row, as scikit-learn "
            "stores a row's neighbours. An affinity must be larger for more similar nodes. Make "
            "the graph with mode='connectivity'. If they are similarities, call X.sort_indices()."
        )

    graph = undirected(links)
    if not graph.nnz:
        raise ValueError("X links no nodes: all of its weights off the diagonal are zero.")
    check_weights(links, graph, "X")
    return graph


def undirected(links: sparse.csr_array) -> sparse.csr_array:
    """``links + links.T`` without its diagonal, at a largest weight of 1."""
    links = without_loops(links)
    links.data /= links.data.max(initial=0)
    graph = links + links.T
    graph.data /= graph.data.max(initial=0)
    return graph


def _in_memory(X: MatrixLike) -> Any:
    """A lazy array as a sparse matrix, which is read a part at a time. Else X itself."""
    if not lazy.is_lazy(X):
        return X
    return sparse.vstack([_as_weights(batch) for _, batch in lazy.batches(X)], format="csr")


def _as_weights(X: MatrixLike) -> sparse.csr_array:
    """A float64 copy with sorted columns and no stored zeros, once its values are checked."""
    check_all_finite(X)
    X = widen(X)
    if X.dtype == np.float16:  # scipy has no sparse float16.
        X = X.astype(np.float32)
    links = sparse.csr_array(X, dtype=np.float64, copy=True)
    links.sum_duplicates()
    links.eliminate_zeros()
    if links.nnz and links.data.min() < 0:
        raise ValueError(
            "Negative values in data: with affinity='precomputed', the weights of links must be "
            f"non-negative; X has the negative weight {links.data.min():g}."
        )
    return links


def _is_stored_like_distances(X: Any) -> bool:
    """Whether each row of X is stored in the order of its weights, and not of its columns."""
    if not sparse.issparse(X):
        return False
    rows = entry_rows(X.indptr)
    is_same_row = rows[1:] == rows[:-1]
    earlier = X.data[:-1][is_same_row]
    later = X.data[1:][is_same_row]
    # A rise from a zero on the diagonal says nothing, since an unweighted graph can have it too.
    n_rises = np.count_nonzero((later > earlier) & (earlier > 0))
    are_columns_sorted = np.all(np.diff(X.indices)[is_same_row] >= 0)
    return bool(n_rises >= MIN_RISES and np.all(later >= earlier) and not are_columns_sorted)


def without_loops(graph: sparse.csr_array) -> sparse.csr_array:
    """A copy of a square matrix without its diagonal."""
    links = sparse.csr_array(graph - sparse.diags_array(graph.diagonal()))
    links.eliminate_zeros()
    return links


def check_weights(graph: sparse.csr_array, links: sparse.csr_array, name: str) -> None:
    """Refuse distances, or too narrow a kernel. ``links`` is symmetric, and has no loops."""
    if graph.diagonal().max() <= ROUNDING * graph.max() and _are_distances(links):
        raise ValueError(
            f"The weights of {name} look like distances: they are small between rows that are "
            "alike. An affinity must be larger for more similar rows. Use a kernel of the "
            "distances, such as sklearn.metrics.pairwise.rbf_kernel. If they are similarities, "
            "put the largest of them on the diagonal."
        )
    if _fraction_on_one_link(links) > 0.5:
        raise ValueError(
            f"In {name}, most rows have nearly all of their weight on a single link, so the "
            "affinity falls apart into pairs. If the weights come from a kernel, widen it. If "
            "they are counts, take their logarithms."
        )


def _are_distances(links: sparse.csr_array) -> bool:
    """Once double-centred, a kernel has positive eigenvalues, and distances negative ones."""
    nodes = np.arange(0, links.shape[0], links.shape[0] // SAMPLE_NODES + 1)
    weights = links[nodes][:, nodes].toarray()
    n_pairs = len(nodes) * (len(nodes) - 1)
    if len(nodes) < 2 * MIN_LINKS or np.count_nonzero(weights) < MIN_DISTANCE_DENSITY * n_pairs:
        return False
    # The empty diagonal alone would make eigenvalues negative.
    np.fill_diagonal(weights, weights.sum() / n_pairs)
    weights -= weights.mean(axis=0)
    weights -= weights.mean(axis=1, keepdims=True)
    eigenvalues = linalg.eigvalsh(weights)
    return bool(-eigenvalues[0] > NEGATIVE_DOMINANCE * max(eigenvalues[-1], 1e-9))


def _fraction_on_one_link(links: sparse.csr_array) -> float:
    """The fraction of the nodes that have many links, and yet hang on one."""
    heaviest = np.zeros(links.shape[0])
    np.maximum.at(heaviest, entry_rows(links.indptr), links.data)
    has_many_links = np.diff(links.indptr) >= MIN_LINKS
    return float(np.mean(has_many_links & (heaviest > DOMINANT_LINK * links.sum(axis=1))))
