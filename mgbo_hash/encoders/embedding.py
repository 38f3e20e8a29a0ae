"""A neighbour embedding in the manner of t-SNE, on the unit sphere, where signs keep angles."""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.optimize.start import itq_rotation, nearest_orthogonal

# The descent's steps and momentum. Three times the steps gain under 0.005 of MAP.
STEPS, MOMENTUM = 80, 0.8
# Each node is drawn to this many of its strongest links, and repelled by this many random nodes.
LINKS, NEGATIVES = 24, 128
# The attraction and the kernel's width, for few clusters and for many. Strong attraction would
# merge many small clusters, and weak attraction would split a few large ones.
ATTRACTIONS, WIDTHS = (1.9, 1.1), (0.04, 0.1)
# A graph has many clusters as its eigenvalue of this rank rises through this range.
CLUSTER_RANK, CLUSTER_EIGENVALUES = 16, (0.93, 0.96)
# Enough steps of subspace iteration to place that eigenvalue in its range.
EIGENVALUE_STEPS = 48
# The sphere has a dimension for each bit, within these bounds.
DIMENSIONS = 8, 64
# How strongly a warm start ties each node to its old code.
WARM_PULL = 0.3
ROTATION_STEPS, BLOCK_NODES = 30, 512


def neighbor_embedding(
    graph: sparse.csr_array,
    start: np.ndarray,
    crowding: float,
    rng: np.random.Generator,
    pull: float = 0.0,
) -> np.ndarray:
    """Unit vectors for the m nodes of a symmetric graph, from an (m, d) start.

    It descends on t-SNE's loss with the kernel ``1 / (width + (1 - cos) / 2)``. ``crowding``, from
    0 to 1, says whether there are many clusters. ``pull`` ties each node to its start.
    """
    attraction, width = (float(np.interp(crowding, (0, 1), pair)) for pair in (ATTRACTIONS, WIDTHS))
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
    graph: sparse.csr_array, values: np.ndarray, crowding: float, rng: np.random.Generator
) -> np.ndarray:
    """Real-valued (m, n_bits) codes of the nodes: an embedding from these, turned by ITQ."""
    n_bits, (least, most) = values.shape[1], DIMENSIONS
    if n_bits > most:
        values = values @ linalg.eigh(values.T @ values)[1][:, -most:]
    spare = rng.normal(0, 0.1, (len(values), max(least - n_bits, 0)))
    points = neighbor_embedding(graph, np.hstack([values, spare]), crowding, rng)
    points -= np.average(points, axis=0, weights=graph.sum(axis=1))
    points = unit_rows(points)
    rotation = nearest_orthogonal(rng.standard_normal((points.shape[1], n_bits), np.float32))
    return points @ itq_rotation(points, rotation, ROTATION_STEPS)


def warm_codes(
    graph: sparse.csr_array, old_values: np.ndarray, crowding: float, rng: np.random.Generator
) -> np.ndarray:
    """The same in the space of an earlier model, given its (m, n_bits) values at the nodes."""
    return rotated_onto(neighbor_embedding(graph, old_values, crowding, rng, WARM_PULL), old_values)


def rotated_onto(values: np.ndarray, old_values: np.ndarray) -> np.ndarray:
    """The values under the rotation that brings them nearest to the old: orthogonal Procrustes."""
    return values @ nearest_orthogonal(values.T @ old_values).astype(np.float32)


def crowding_of(normalized: sparse.csr_array, rng: np.random.Generator) -> float:
    """From 0 for a few clusters to 1 for many, by the spectrum of a normalised affinity."""
    return float(np.interp(eigenvalue(normalized, CLUSTER_RANK, rng), CLUSTER_EIGENVALUES, (0, 1)))


def eigenvalue(matrix: sparse.csr_array, rank: int, rng: np.random.Generator) -> float:
    """About the eigenvalue that ``rank`` others exceed, by subspace iteration; or the least."""
    basis = rng.standard_normal((matrix.shape[0], 3 * rank))
    for step in range(1, EIGENVALUE_STEPS + 1):
        basis = matrix @ basis
        if step % (EIGENVALUE_STEPS // 4) == 0:
            basis = linalg.qr(basis, mode="economic")[0]
    values = linalg.eigvalsh(basis.T @ (matrix @ basis))
    return float(values[max(len(values) - 1 - rank, 0)])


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
