"""Links between nodes, which take the place of features under a precomputed affinity."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from mgbo_hash._support.checks import warn
from mgbo_hash._support.containers import widen
from mgbo_hash._support.ranges import entry_rows
from mgbo_hash.features.reading import check_all_finite, read_rows
from mgbo_hash.features.weights import warn_of_odd_weights, without_loops


def read_links(hasher: Any, X: Any) -> sparse.csr_array:
    """The (m, n) weights of the links from some nodes to a fitted hasher's n training nodes."""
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


def read_graph(hasher: Any, X: Any) -> sparse.csr_array:
    """The symmetric (n, n) graph ``X + X.T`` without its diagonal, at a largest weight of 1."""
    if hasattr(type(X), "edges"):
        raise TypeError(
            f"X must be a matrix; got a {type(X).__name__}. For a networkx graph, pass "
            "networkx.to_scipy_sparse_array(graph)."
        )
    X = read_rows(hasher, X, reset=True, min_rows=2)
    links = _as_weights(X)
    if X.shape[0] != X.shape[1]:
        raise ValueError(
            "With affinity='precomputed', X must be a square matrix of the links between nodes; "
            f"got shape {X.shape}. For features, use affinity='anchors'."
        )
    is_from_transformer = _is_stored_like_distances(X)
    if is_from_transformer:
        warn(
            "The weights of X look like distances: they rise along each row, from a zero on the "
            "diagonal. An affinity must be larger for more similar nodes. Pass "
            "mode='connectivity' to the neighbours transformer."
        )

    with_loops = links
    links = without_loops(links)
    if not links.nnz:
        raise ValueError("X links no nodes: all of its weights off the diagonal are zero.")
    links.data /= links.data.max()
    graph = links + links.T
    graph.data /= graph.data.max()
    if not is_from_transformer:
        warn_of_odd_weights(with_loops, graph, "X")
    return graph


def _as_weights(X: Any) -> sparse.csr_array:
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
    """Whether a square X is stored as a neighbours transformer stores its distances."""
    if not sparse.issparse(X):
        return False
    rows = entry_rows(X.indptr)
    on_diagonal = X.data[X.indices == rows]
    if not len(on_diagonal) or on_diagonal.any():
        return False
    is_same_row = rows[1:] == rows[:-1]
    earlier = X.data[:-1][is_same_row]
    later = X.data[1:][is_same_row]
    # A rise from the zero on the diagonal says nothing, since an unweighted graph can have it too.
    has_a_rise = np.any((later > earlier) & (earlier > 0))
    return bool(has_a_rise and np.all(later >= earlier))
