"""A neighbour embedding in the manner of t-SNE, on the unit sphere, where signs keep angles."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.hashers.graph.spectrum import Clusters

# Steps of gradient descent. Three times as many gain under 0.005 of MAP.
STEPS = 80
MOMENTUM = 0.8
# Each node is drawn to this many of its strongest links, so that all nodes fit one array.
N_LINKS = 24
# Each node is repelled by this many random nodes, which stand in for all.
N_NEGATIVES = 128
# The attraction for few clusters and for many. Strong attraction would merge many small clusters,
# and weak attraction would split a few large ones.
ATTRACTIONS = (1.9, 1.1)
# Distinct clusters hold together by themselves, so any more attraction than this only merges them.
DISTINCT_ATTRACTION = 0.3
# The kernel's width, for few clusters and for many.
WIDTHS = (0.04, 0.1)
# The links of this many nodes stay in cache.
BLOCK_NODES = 512


def neighbor_embedding(
    graph: sparse.csr_array,
    start: np.ndarray,
    clusters: Clusters,
    rng: np.random.Generator,
    pull: float = 0.0,
) -> np.ndarray:
    """Unit vectors for the m nodes of a symmetric graph, from an (m, d) start.

    It descends on t-SNE's loss with the kernel ``1 / (width + (1 - cos) / 2)``. ``pull`` ties
    each node to its start.
    """
    width = float(np.interp(clusters.crowding, (0, 1), WIDTHS))
    attraction = float(np.interp(clusters.crowding, (0, 1), ATTRACTIONS))
    attraction += clusters.distinctness * (DISTINCT_ATTRACTION - attraction)
    links, strengths = _strongest_links(graph)
    strengths *= attraction
    home = unit_rows(start.astype(np.float32))
    points = home
    velocity = np.zeros_like(points)

    def kernel(cosines: np.ndarray) -> np.ndarray:
        return 1 / (width + (1 - cosines) / 2)

    def forces_on(nodes: slice) -> np.ndarray:
        own = points[nodes]
        linked = points.take(links[nodes], axis=0)  # (n_nodes, N_LINKS, d)
        cosines = (linked @ own[:, :, None])[..., 0]
        link_weights = strengths[nodes] * kernel(cosines)
        attractive = (link_weights[:, None] @ linked)[:, 0]
        repulsive = np.square(kernel(own @ negatives.T)) / normalizer @ negatives
        forces = attractive - repulsive + pull / width * home[nodes]
        # Only the part along the sphere counts.
        return forces - own * np.einsum("ij,ij->i", forces, own)[:, None]

    degrees = graph.sum(axis=1).astype(np.float64)
    draws = rng.choice(len(points), (STEPS, 2, N_NEGATIVES), p=degrees / degrees.sum())
    for step, (drawn, others) in enumerate(draws):
        negatives = points[drawn]
        normalizer = kernel(points[others] @ negatives.T).mean() * N_NEGATIVES
        forces = stack_blocks(forces_on, points.shape, np.float32, BLOCK_NODES)
        rate = width / max(attraction + pull, 1) * (1 - 0.9 * step / STEPS)
        velocity = MOMENTUM * velocity + rate * forces
        points = unit_rows(points + velocity)
    return points


def _strongest_links(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The other ends and the weights of each node's strongest links, both (m, N_LINKS).

    A node's weights sum to the fraction of its degree that is not a loop.
    """
    ends = np.zeros((graph.shape[0], N_LINKS), np.intp)
    weights = np.zeros(ends.shape, np.float32)
    for node, (first, last) in enumerate(pairwise(graph.indptr)):
        own_weights = graph.data[first:last]
        outward = own_weights * (graph.indices[first:last] != node)
        if outward.any():
            kept = np.argsort(-outward, kind="stable")[:N_LINKS]
            scale = outward.sum() / own_weights.sum() / outward[kept].sum()
            ends[node, : len(kept)] = graph.indices[first + kept]
            weights[node, : len(kept)] = outward[kept] * scale
    return ends, weights
