"""How hard an index must be searched, for its own rows to find their neighbours."""

from typing import Any

import numpy as np

from mgbo_hash.features.sampling import random_rows
from mgbo_hash.neighbors.compressed.index import CompressedNeighbors, default_candidates
from mgbo_hash.neighbors.compressed.probes import automatic_probes

# A search is thorough if it finds this fraction of what one with four times the effort finds.
MIN_RECALL = 0.995
# Enough queries to measure that.
TRIAL_QUERIES = 256


def enough_effort(index: CompressedNeighbors, X: Any, k: int) -> dict[str, int]:
    """The ``n_candidates`` and ``n_probes`` for the k nearest, given the checked, indexed rows X.

    Codes cannot tell apart the rows of a tight cluster, so all of those must be re-ranked.
    """
    state = index._fitted_state()
    n_rows = state.n_rows
    k = min(k, n_rows)
    queries = X[random_rows(n_rows, TRIAL_QUERIES, np.random.default_rng(0))]
    effort = {"n_candidates": default_candidates(k)}
    limits = {"n_candidates": n_rows}
    if state.model.n_cells > 1 and index.n_probes == "auto":
        effort["n_probes"] = automatic_probes(state.model.probe_curve, k, n_rows, n_rows)
        limits["n_probes"] = state.model.n_cells

    def distances(options: dict[str, int]) -> np.ndarray:
        return index._search(state, queries, k, rerank=X, **options)[0]

    for name, limit in limits.items():
        while effort[name] < limit:
            kth_distances = distances(effort | {name: 4 * effort[name]})[:, -1:]
            if np.mean(distances(effort) <= kth_distances) >= MIN_RECALL:
                break
            effort[name] *= 2
    return effort
