"""A neighbour embedding in the manner of t-SNE, on the unit sphere, where signs keep angles."""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.encoders.spectrum import Clusters
from mgbo_hash.optimize.start import itq_rotation, nearest_orthogonal

# The descent's steps and momentum. Three times the steps gain under 0.005 of MAP.
STEPS, MOMENTUM = 80, 0.8
# Each node is drawn to this many of its strongest links, and repelled by this many random nodes.
LINKS, NEGATIVES = 24, 128
# The attraction for few clusters and for many. Strong attraction would merge many small clusters,
# and weak attraction would split a few large ones.
ATTRACTIONS = (1.9, 1.1)
# Distinct clusters hold together by themselves, so any more attraction than this only merges them.
DISTINCT_ATTRACTION = 0.3
# The kernel's width, for few clusters and for many.
WIDTHS = (0.04, 0.1)
# Among many clusters that overlap, the solver's codes have this weight beside the embedding's 1.
SOLVER_WEIGHT = 0.4
# The sphere has a dimension for each bit, within these bounds.
DIMENSIONS = 8, 64
# How strongly a warm start ties each node to its old code.
WARM_PULL = 0.3
ROTATION_STEPS, BLOCK_NODES = 30, 512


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
    degrees = graph.sum(axis=1).astype(np.float64)
    links, strengths = _strongest_links(graph)
    strengths *= attraction
    points = home = unit_rows(start.astype(np.float32))
    velocity, probabilities = np.zeros_like(points), degrees / degrees.sum()

    def kernel(cosines: np.ndarray) -> np.ndarray:
        return 1 / (width + (1 - cosines) / 2)

    def force(nodes: slice) -> np.ndarray:
        own, linked = points[nodes], points.take(links[nodes], axis=0)
        weights = strengths[nodes] * kernel((linked @ own[:, :, None])[..., 0])
        repulsion = np.square(kernel(own @ negatives.T)) / total
        forces = (
            (weights[:, None] @ linked)[:, 0] - repulsion @ negatives + pull / width * home[nodes]
        )
        return forces - own * np.einsum("ij,ij->i", forces, own)[:, None]

    draws = rng.choice(len(points), (STEPS, 2, NEGATIVES), p=probabilities)
    for step, (drawn, others) in enumerate(draws):
        negatives = points[drawn]
        total = kernel(points[others] @ negatives.T).mean() * NEGATIVES
        rate = width / max(attraction + pull, 1) * (1 - 0.9 * step / STEPS)
        velocity = MOMENTUM * velocity + rate * stack_blocks(
            force, points.shape, np.float32, BLOCK_NODES
        )
        points = unit_rows(points + velocity)
    return points


def embedded_codes(
    graph: sparse.csr_array, values: np.ndarray, clusters: Clusters, rng: np.random.Generator
) -> np.ndarray:
    """Real-valued (m, n_bits) codes of the nodes, from the solver's codes averaged at each node.

    ITQ turns the embedding toward the corners of the cube. Among many clusters that overlap, the
    solver's codes separate neighbours better. There they set the rotation, and join the result.
    """
    n_bits = values.shape[1]
    least, most = DIMENSIONS
    start = values
    if n_bits > most:
        start = values @ linalg.eigh(values.T @ values)[1][:, -most:]
    spare = rng.normal(0, 0.1, (len(values), max(least - n_bits, 0)))
    points = neighbor_embedding(graph, np.hstack([start, spare]), clusters, rng)
    points -= np.average(points, axis=0, weights=graph.sum(axis=1))
    points = unit_rows(points)

    if clusters.crowding * (1 - clusters.distinctness) > 0.5:
        directions = unit_rows(values).astype(np.float32)
        return rotated_onto(points, directions) + SOLVER_WEIGHT * directions
    rotation = nearest_orthogonal(rng.standard_normal((points.shape[1], n_bits), np.float32))
    return points @ itq_rotation(points, rotation, ROTATION_STEPS)


def warm_codes(
    graph: sparse.csr_array, old_values: np.ndarray, clusters: Clusters, rng: np.random.Generator
) -> np.ndarray:
    """The same in the space of an earlier model, given its (m, n_bits) values at the nodes."""
    return rotated_onto(neighbor_embedding(graph, old_values, clusters, rng, WARM_PULL), old_values)


def rotated_onto(values: np.ndarray, old_values: np.ndarray) -> np.ndarray:
    """The values under the rotation that brings them nearest to the old: orthogonal Procrustes."""
    return values @ nearest_orthogonal(values.T @ old_values).astype(np.float32)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """The rows at unit length. A zero row stays zero."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)


def _strongest_links(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The (m, LINKS) other ends and weights. These sum to what of a node's degree leaves it."""
    ends = np.zeros((graph.shape[0], LINKS), np.intp)
    weights = np.zeros(ends.shape, np.float32)
    for node, (first, last) in enumerate(pairwise(graph.indptr)):
        outward = graph.data[first:last] * (graph.indices[first:last] != node)
        if outward.any():
            kept = np.argsort(-outward, kind="stable")[:LINKS]
            ends[node, : len(kept)] = graph.indices[first + kept]
            scale = outward.sum() / graph.data[first:last].sum() / outward[kept].sum()
            weights[node, : len(kept)] = outward[kept] * scale
    return ends, weights
