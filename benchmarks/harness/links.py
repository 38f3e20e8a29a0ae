"""Link recall: how many of a node's hidden links are among its nearest unlinked nodes."""

from collections.abc import Callable

import numpy as np

from benchmarks.data.graphs import LinkSplit

DEPTH = 20
BLOCK_NODES = 256
# With this many queries, the standard error of a recall is about 0.005.
MAX_QUERIES = 5000

# From some nodes' numbers, their (len(nodes), n_nodes) float scores. Higher is nearer.
Similarity = Callable[[np.ndarray], np.ndarray]


def inner_products(queries: np.ndarray, database: np.ndarray) -> Similarity:
    """The similarity of vectors. For codes of -1 and +1, it ranks as Hamming distance does."""
    queries = queries.astype(np.float32)
    database = database.astype(np.float32)
    return lambda nodes: queries[nodes] @ database.T


def link_recall(data: LinkSplit, similarity: Similarity) -> float:
    """Recall@20 with ties averaged, as a mean over nodes that have both known and hidden links."""
    has_known = np.diff(data.known.indptr) > 0
    has_hidden = np.diff(data.hidden.indptr) > 0
    nodes = np.flatnonzero(has_known & has_hidden)
    nodes = np.random.default_rng(0).permutation(nodes)[:MAX_QUERIES]
    blocks = np.array_split(nodes, len(nodes) // BLOCK_NODES + 1)
    recalls = [_recalls(data, similarity(block), block) for block in blocks]
    return float(np.concatenate(recalls).mean())


def _recalls(data: LinkSplit, scores: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    scores[data.known[nodes].nonzero()] = -np.inf
    scores[np.arange(len(nodes)), nodes] = -np.inf
    last = np.partition(scores, -DEPTH, axis=1)[:, -DEPTH]
    n_above = np.count_nonzero(scores > last[:, None], axis=1)
    n_tied = np.count_nonzero(scores == last[:, None], axis=1)
    chance_if_tied = (DEPTH - n_above) / n_tied

    owners, targets = data.hidden[nodes].nonzero()
    margins = scores[owners, targets] - last[owners]
    chances = np.where(margins == 0, chance_if_tied[owners], margins > 0)
    return np.bincount(owners, chances) / np.bincount(owners)
