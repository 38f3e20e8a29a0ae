"""Link prediction as a score: how near a node's code comes to the nodes that it links to."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.codes.distances import queries_per_block, word_distances
from mgbo_hash.codes.packing import Codes
from mgbo_hash.features.links import read_node_links, without_loops
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.folds import WeightedScorer, all_steps, read_weights, sample_queries


class LinkScorer(WeightedScorer):
    """Score a hasher with ``affinity="precomputed"`` by how well its codes predict links.

    Half of each test node's links are hidden, always the same half. The node is encoded from the
    other half. The training nodes outside that half are then ranked by the Hamming distance of
    their own codes, as `fit_transform` gave them. The score is the mean average precision of the
    hidden links, with ties averaged.

    Nodes with under two links are skipped. Of more than 2,000 nodes, a fixed 2,000 are scored. If X
    is the graph that was fitted, its diagonal is ignored, as it was in the fit.
    """

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The score, from 0 to 1; higher is better.

        Parameters
        ----------
        estimator : a fitted `SpectralHashing`, or a Pipeline or search that holds one
            In a Pipeline, the steps before the hasher turn X into links.
        X : array-like or sparse matrix of shape (n_test_nodes, n_training_nodes)
            The links from the test nodes to the training nodes.
        y : ignored
        sample_weight : array-like of shape (n_test_nodes,) or None, default=None

        Returns
        -------
        float
        """
        check_aligned(X=X, sample_weight=sample_weight)
        hasher, X = _hasher_and_its_input(estimator, X)
        links = read_node_links(hasher, X)
        n_linkable = links.shape[1]
        if hasher.hash_function_.was_fitted_to(links):
            links = without_loops(links)
            n_linkable -= 1
        weights = read_weights(sample_weight, links.shape[0])
        nodes = _scored_nodes(links, weights, n_linkable)
        nodes, weights = sample_queries(nodes, weights[nodes] / weights.max())
        return float(np.average(_average_precisions(hasher, links[nodes]), weights=weights))

    def __repr__(self) -> str:
        return "link_scorer"


link_scorer = LinkScorer()


def _scored_nodes(links: sparse.csr_array, weights: np.ndarray, n_linkable: int) -> np.ndarray:
    """The test nodes that have a weight and two links. Their score must depend on the codes."""
    n_links = np.diff(links.indptr)
    nodes = np.flatnonzero((n_links >= 2) & (weights > 0))
    if not len(nodes):
        raise ValueError(
            "link_scorer needs a test node with at least two links to the training nodes: one to "
            "encode it from, and one to find. These nodes have none or one, or a weight of zero."
        )
    if n_links[nodes].min() == n_linkable:
        raise ValueError(
            "Every test node links to every training node, so any codes get a perfect score. "
            "Keep only the strongest links of each node, or score with labels."
        )
    return nodes


def _average_precisions(hasher: BaseEstimator, links: sparse.csr_array) -> np.ndarray:
    """For each test node, that of its hidden links."""
    known, hidden = _split_in_halves(links)
    queries = hasher.hash_function_.encode(known, as_codes=True)
    database = hasher.hash_function_.node_codes >= 0
    return count_candidates(queries, database, known, hidden).average_precision(None)


def _hasher_and_its_input(estimator: BaseEstimator, X: MatrixLike) -> tuple[Any, Any]:
    """The graph hasher in an estimator, and what the steps before that hasher make of X."""
    steps = all_steps(estimator)
    for place, step in enumerate(steps):
        if get_tags(step).input_tags.pairwise and hasattr(step, "n_bits"):
            check_is_fitted(step)
            for earlier in steps[:place]:
                X = earlier.transform(X)
            return step, X
    raise TypeError(
        "link_scorer needs SpectralHashing(affinity='precomputed'), alone or in a Pipeline; "
        f"got {estimator!r}. For codes of features, use map_scorer."
    )


def _split_in_halves(links: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The known and the hidden links of each row. An odd one out is known."""
    known = links.copy()
    for row in range(links.shape[0]):
        places = np.arange(links.indptr[row], links.indptr[row + 1])
        # The row's own links seed the choice, so the order of the rows does not matter.
        rng = np.random.default_rng(links.indices[places].sum(dtype=np.int64))
        known.data[rng.permutation(places)[: len(places) // 2]] = 0
    known.eliminate_zeros()
    return known, links - known


def count_candidates(
    queries: np.ndarray, database: np.ndarray, known: sparse.csr_array, hidden: sparse.csr_array
) -> DistanceCounts:
    """The training nodes and the hidden links at each distance, without the known links.

    The (m, n_bits) queries and (n, n_bits) database are codes, and the links are (m, n).
    """
    n_bits = database.shape[1]
    query_words = Codes.read(queries, "queries").words()
    database_words = Codes.read(database, "database").words()
    items = np.empty((len(queries), n_bits + 1))
    relevant = np.empty_like(items)

    def by_distance(distances: np.ndarray) -> np.ndarray:
        return np.bincount(distances, minlength=n_bits + 1)

    def count(rows: slice) -> None:
        all_distances = word_distances(query_words[rows], database_words)
        for row, distances in enumerate(all_distances, rows.start):
            items[row] = by_distance(distances) - by_distance(distances[_linked(known, row)])
            relevant[row] = by_distance(distances[_linked(hidden, row)])

    map_blocks(count, row_blocks(len(queries), queries_per_block(len(database))))
    return DistanceCounts(items, relevant)


def _linked(links: sparse.csr_array, row: int) -> np.ndarray:
    return links.indices[links.indptr[row] : links.indptr[row + 1]]
