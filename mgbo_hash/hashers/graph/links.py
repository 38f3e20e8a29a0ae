"""The hash function of a graph, whose input is a node's links to the training nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import BLOCK_ROWS, stack_blocks
from mgbo_hash.features.links import undirected
from mgbo_hash.optimize.result import signs

# A block of rows holds about this many links, which bounds its memory for a dense graph too.
BLOCK_LINKS = 2**18


@dataclass(frozen=True, eq=False)
class LinkHash:
    """A weighted mean of the linked nodes' codes, with the signs of ``links @ (B / sqrt(d))``.

    This is the Nystrom extension of ``D^-1/2 A D^-1/2``. A node without links has no vote,
    and gets ``unlinked_code``.
    """

    node_codes: np.ndarray  # (n_nodes, n_bits): B.
    node_weights: np.ndarray  # (n_nodes,): 1 / sqrt(d) for the degrees d, or 0 if isolated.
    unlinked_code: np.ndarray | float = 0.0  # (n_bits,)

    @classmethod
    def of_graph(
        cls,
        graph: sparse.csr_array,
        node_codes: np.ndarray,
        unlinked_code: np.ndarray | float = 0.0,
    ) -> "LinkHash":
        """The hash function of a symmetric (n, n) graph, whose nodes have these (n, r) codes."""
        return cls(node_codes, inverse_root_degrees(graph), unlinked_code)

    def __call__(self, links: sparse.csr_array) -> np.ndarray:
        """The (m, n_bits) values of nodes with these (m, n_nodes) float64 links."""
        # Only the linked nodes' codes are read, so that one query is quick in a large graph.
        nodes, columns = np.unique(links.indices, return_inverse=True)
        weights = links.data * self.node_weights[links.indices]
        shape = links.shape[0], len(nodes)
        weighted = sparse.csr_array((weights, columns, links.indptr), shape)
        totals = weighted @ np.ones(len(nodes))
        is_linked = totals > 0
        values = weighted @ self.node_codes[nodes].astype(np.float64)
        values[is_linked] /= totals[is_linked, None]
        values[~is_linked] = self.unlinked_code
        return values

    def was_fitted_to(self, links: sparse.csr_array) -> bool:
        """Whether these links are the training graph, as far as its degrees tell.

        A square shape is not enough, since one of two equal folds has it too.
        """
        if links.shape[0] != links.shape[1]:
            return False
        return np.allclose(inverse_root_degrees(undirected(links)), self.node_weights)

    def encode(self, links: sparse.csr_array, *, as_codes: bool) -> np.ndarray:
        """The float32 decision values of any number of nodes, or their int8 signs."""

        def work(rows: slice) -> np.ndarray:
            values = self(links[rows]).astype(np.float32)
            return signs(values) if as_codes else values

        n_rows = links.shape[0]
        size = min(BLOCK_LINKS * n_rows // max(links.nnz, 1), BLOCK_ROWS)
        shape = n_rows, self.node_codes.shape[1]
        return stack_blocks(work, shape, np.int8 if as_codes else np.float32, size)


def inverse_root_degrees(graph: sparse.csr_array) -> np.ndarray:
    """The diagonal of ``D^-1/2`` in float64, with 0 for an isolated node."""
    roots = np.sqrt(graph.astype(np.float64).sum(axis=1))
    return np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
