"""Normalised discounted cumulative gain (nDCG), for labels that overlap in part.

An item that shares s labels with the query has the gain ``2 ** s - 1``. DCG adds up the gains of
the first k items, each divided by ``log2(1 + rank)``. nDCG is DCG over that of the best ranking.
"""

from collections.abc import Sequence

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.codes.distances import queries_per_block, word_distances
from mgbo_hash.metrics.counts import ratio
from mgbo_hash.metrics.retrieval import Retrieval


def ndcg_of_queries(
    task: Retrieval, depths: Sequence[int], *, ties: str, own_items: np.ndarray | None = None
) -> np.ndarray:
    """The (n_queries, n_depths) scores. Each query's item in ``own_items`` is left out."""
    discounts = 1 / np.log2(np.arange(2, max(depths) + 2))
    last_ranks = np.subtract(depths, 1)

    def score(rows: slice) -> np.ndarray:
        distances = word_distances(task.queries[rows], task.database)
        n_shared = (task.wanted[rows] @ task.members).astype(np.int32).toarray()
        scores = np.empty((len(distances), len(depths)))
        for place, query in enumerate(range(rows.start, rows.stop)):
            own = [] if own_items is None else own_items[query]
            gains = _gains(np.delete(n_shared[place], own))
            ranked = _ranked_gains(gains, np.delete(distances[place], own), len(discounts), ties)
            ideal = np.sort(gains)[::-1][: len(discounts)]
            dcg = np.cumsum(ranked * discounts)
            ideal_dcg = np.cumsum(ideal * discounts)
            scores[place] = ratio(dcg[last_ranks], ideal_dcg[last_ranks])
        return scores

    blocks = row_blocks(len(task.queries), queries_per_block(task.n_items))
    return np.vstack(map_blocks(score, blocks)).clip(max=1)


def _gains(n_shared: np.ndarray) -> np.ndarray:
    """``2 ** n_shared - 1`` over a power of two, which cancels in nDCG and prevents overflow."""
    most = n_shared.max()
    return np.exp2(n_shared - most, dtype=np.float64) - np.exp2(-most, dtype=np.float64)


def _ranked_gains(gains: np.ndarray, distances: np.ndarray, depth: int, ties: str) -> np.ndarray:
    """The gains at the first ranks, from each item's gain and distance."""
    if ties == "stable":
        return gains[np.argsort(distances, kind="stable")[:depth]]
    # Over all orders of a tie, each of its ranks has the tie's mean gain (McSherry and Najork).
    sizes = np.bincount(distances)
    mean_gains = ratio(np.bincount(distances, gains), sizes)
    return np.repeat(mean_gains, sizes)[:depth]
