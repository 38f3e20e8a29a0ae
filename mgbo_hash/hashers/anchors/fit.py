"""Anchor graph hashing: solve on the anchor graph, and give the anchors smoothed codes."""

import numpy as np
from scipy import sparse

from mgbo_hash._support.progress import stage
from mgbo_hash.features.sampling import duplicate_weights, random_rows
from mgbo_hash.hashers.anchors.graph import AnchorGraph
from mgbo_hash.hashers.anchors.placement import find_anchors
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.known_links import KnownLinks
from mgbo_hash.hashers.parameters import DENSE_DIMENSIONS, SPARSE_DIMENSIONS
from mgbo_hash.hashers.records import Inputs, Solution, Steps
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs

# More anchors than this cost much more time than they add quality.
MAX_AUTO_ANCHORS = 4000
# The fewest and the most anchors that a row is linked to, unless told.
AUTO_NEIGHBORS = (3, 10)
# With 4,000 anchors, this factor gives the most at any number of rows.
NEIGHBOR_FACTOR = 0.6
# An anchor that stands for more rows than this is no coarser: it only has them more densely.
COARSE_ANCHOR_ROWS = 16
# A warm start asks the old model for the codes of this many rows for each anchor.
WARM_ROWS_PER_ANCHOR = 8


def learn_anchor_graph(
    inputs: Inputs,
    steps: Steps,
    *,
    n_anchors: int | str,
    n_neighbors: int | str,
    diffusion: int | str,
) -> tuple[Solution, HashFunction]:
    """The solver's run on the training rows, and their hash function."""
    rng = steps.rng
    n_rows = len(inputs.scaled)
    dimensions = SPARSE_DIMENSIONS if inputs.scaled.is_sparse else DENSE_DIMENSIONS
    reduction, points = steps.reduce(inputs.scaled, dimensions, for_anchors=True)
    with stage("anchors", steps.verbose):
        graph = build_graph(points, rng, n_anchors=n_anchors, n_neighbors=n_neighbors)
    del points  # The solver needs the memory.

    old_codes = None
    start = None
    if inputs.previous is not None:
        rows = random_rows(n_rows, WARM_ROWS_PER_ANCHOR * len(graph.anchors), rng)
        old_codes = graph.mean_codes(signs(inputs.old_values(rows)), rows)
        start = signs(graph.Z @ old_codes.astype(np.float32))
    solution = steps.solve(LowRank(_factor(graph, inputs.links)), n_rows, start=start)

    with stage("hash function", steps.verbose):
        affinity = graph.sharp_affinity() if isinstance(diffusion, str) else graph.affinity()
        if inputs.links is not None:
            affinity += graph.affinity_of(inputs.links, rng)
        codes = graph.mean_codes(solution.training_codes_)
        codes = smooth_codes(codes, affinity, diffusion, rng, old_codes=old_codes)
    return solution, graph.hash_function(reduction, codes)


def build_graph(
    points: np.ndarray,
    rng: np.random.Generator,
    *,
    n_anchors: int | str = "auto",
    n_neighbors: int | str = "auto",
) -> AnchorGraph:
    """The graph of (n, d) points, in which all copies of a point count as one."""
    weights = duplicate_weights(points, rng)
    if isinstance(n_anchors, str):
        n_anchors = int(np.clip(round(weights.sum() * 2 / 3), 16, MAX_AUTO_ANCHORS))
    anchors = find_anchors(points, n_anchors, rng)
    if isinstance(n_neighbors, str):
        n_neighbors = _neighbor_count(len(anchors), n_rows=weights.sum())
    return AnchorGraph.build(points, weights, anchors, n_neighbors)


def _neighbor_count(n_anchors: int, n_rows: float) -> int:
    """Among few or coarse anchors, the tenth nearest would lie in another cluster."""
    rows_per_anchor = min(n_rows / n_anchors, COARSE_ANCHOR_ROWS)
    count = round(NEIGHBOR_FACTOR * (n_anchors / rows_per_anchor) ** 0.5)
    count = int(np.clip(count, *AUTO_NEIGHBORS))
    return min(count, max(n_anchors // 2, 1))


def _factor(graph: AnchorGraph, links: KnownLinks | None) -> sparse.csr_array:
    """The solver's F, with a column for each anchor and each group, at unit spectral norm."""
    if links is None:
        return graph.factor()
    columns = sparse.hstack([graph.factor(), links.factor()], format="csr")
    return sparse.csr_array(columns / np.sqrt(1 + links.degrees)[:, None], dtype=np.float32)
