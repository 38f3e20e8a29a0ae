"""Anchor graph hashing: solve on the anchor graph, and give the anchors smoothed codes."""

import numpy as np

from mgbo_hash._support.progress import stage
from mgbo_hash.features.sampling import duplicate_weights, random_rows
from mgbo_hash.hashers.anchors.graph import AnchorGraph, AnchorHash
from mgbo_hash.hashers.anchors.placement import find_anchors
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.parameters import DENSE_DIMENSIONS, SPARSE_DIMENSIONS, anchor_count
from mgbo_hash.hashers.records import Inputs, Solution, Steps
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs

# A warm start asks the old model for the codes of this many rows for each anchor.
WARM_ROWS_PER_ANCHOR = 8


def learn_anchor_graph(
    inputs: Inputs, steps: Steps, *, n_anchors: int | str, n_neighbors: int, diffusion: int | str
) -> tuple[Solution, HashFunction]:
    """The solver's run on the training rows, and their hash function."""
    rng = steps.rng
    n_rows = len(inputs.scaled)
    dimensions = SPARSE_DIMENSIONS if inputs.scaled.is_sparse else DENSE_DIMENSIONS
    reduction, points = steps.reduce(inputs.scaled, dimensions, for_anchors=True)
    with stage("anchors", steps.verbose):
        weights = duplicate_weights(points, rng)
        n_distinct = round(weights.sum())
        count = anchor_count(n_anchors, automatic=max(n_distinct // 3, 16))
        graph = AnchorGraph.build(points, weights, find_anchors(points, count, rng), n_neighbors)
    del points  # The solver needs the memory.

    old_codes = None
    start = None
    if inputs.previous is not None:
        rows = random_rows(n_rows, WARM_ROWS_PER_ANCHOR * count, rng)
        old_codes = graph.mean_codes(signs(inputs.old_values(rows)), rows)
        start = signs(graph.Z @ old_codes.astype(np.float32))
    solution = steps.solve(LowRank(graph.factor()), n_rows, start=start)

    with stage("hash function", steps.verbose):
        codes = smooth_codes(
            graph.mean_codes(solution.training_codes_),
            graph.affinity(),
            diffusion,
            rng,
            old_codes=old_codes,
            links=graph.links(),
        )
    return solution, AnchorHash(reduction, graph.anchors, graph.n_neighbors, graph.bandwidth, codes)
