"""Tests for weights that are a valid affinity in form, but cannot be what the user meant."""

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.ranges import entry_rows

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
