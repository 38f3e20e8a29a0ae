"""Smoothing codes over a graph, which brings whole clusters together.

By default that is a neighbour embedding in the manner of t-SNE. It lies on the unit sphere, where
signs keep angles.
"""

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks, stack_blocks
from mgbo_hash._support.ranges import entry_rows
from mgbo_hash.features.exact import row_lengths
from mgbo_hash.features.links import without_loops
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.graph.affinity import diffuse
from mgbo_hash.metrics.counts import ratio
from mgbo_hash.optimize.start import itq_rotation, rotated_onto

# The embedding has a dimension for each bit. Fewer than this would leave clusters no room to part.
MIN_DIMENSIONS = 8
# More than this cost time, and add nothing.
MAX_DIMENSIONS = 64
# Enough steps of ITQ to settle.
ROTATION_STEPS = 30

# Steps of gradient descent. Three times as many gain under 0.005 of MAP.
EMBEDDING_STEPS = 80
MOMENTUM = 0.8
# Each node is drawn to this many of its strongest links, so that all nodes fit one array.
N_LINKS = 24
# Each node is repelled by this many random nodes, which stand in for all.
N_NEGATIVES = 128
# The kernel's width. From 0.02 to 0.04, MAP hardly changes.
KERNEL_WIDTH = 0.03
# The links of this many nodes stay in cache.
BLOCK_NODES = 256

# Strong attraction joins the parts of a large cluster, but would merge many small clusters.
STRONG_ATTRACTION = 2.2
WEAK_ATTRACTION = 0.4
# This is enough to gather a noisy cluster, and too little to gather a large one.
TRIAL_ATTRACTION = 0.6
# The trial embedding starts from noise, after this many steps of diffusion.
TRIAL_DIFFUSION = 8
# It has this many dimensions at any code length, so that its cosines always mean the same.
TRIAL_DIMENSIONS = 32
# The `clumping` of images stays under the first bound. That of small, distinct classes passes the
# second.
CLUMPING_BOUNDS = (0.33, 0.62)
# Nodes are in one clump past the first cosine, and in one neighbourhood past the second.
CLUMP_COSINES = (0.97, 0.85)
# Enough nodes to measure that.
SAMPLE_NODES = 512


def smooth_codes(
    codes: np.ndarray,
    graph: sparse.csr_array,
    diffusion: int | str,
    rng: np.random.Generator,
    *,
    old_codes: np.ndarray | None = None,
) -> np.ndarray:
    """Real-valued (m, n_bits) codes of a graph's nodes, from the solver's codes at those nodes.

    Parameters
    ----------
    diffusion : int or "auto"
        A number of steps of diffusion, or "auto" for a neighbour embedding.
    old_codes : ndarray of shape (m, n_bits) or None
        An earlier model's codes of the nodes. The result is then in that model's code space.
    """
    if not isinstance(diffusion, str):
        values = diffuse(graph, codes, diffusion)
        return values if old_codes is None else rotated_onto(values, old_codes)

    attraction = suitable_attraction(graph, rng)
    if old_codes is not None:
        points = neighbor_embedding(graph, old_codes, attraction, rng)
        return rotated_onto(points, old_codes)
    return _embedded_codes(graph, codes, attraction, rng)


def _embedded_codes(
    graph: sparse.csr_array, codes: np.ndarray, attraction: float, rng: np.random.Generator
) -> np.ndarray:
    """Embed the graph, starting from (m, n_bits) codes, and turn the embedding into codes again.

    ITQ turns the embedding toward the corners of the cube.
    """
    n_nodes, n_bits = codes.shape
    start = codes
    if n_bits > MAX_DIMENSIONS:
        _, axes = linalg.eigh(codes.T @ codes)
        start = codes @ axes[:, -MAX_DIMENSIONS:]
    padding = rng.normal(0, 0.1, (n_nodes, max(MIN_DIMENSIONS - n_bits, 0)))
    points = neighbor_embedding(graph, np.hstack([start, padding]), attraction, rng)
    points -= np.average(points, axis=0, weights=graph.sum(axis=1))
    points = unit_rows(points)
    rotation, _ = linalg.polar(rng.standard_normal((points.shape[1], n_bits), np.float32))
    return points @ itq_rotation(points, rotation, ROTATION_STEPS)


def suitable_attraction(graph: sparse.csr_array, rng: np.random.Generator) -> float:
    """The attraction for a graph, by a short trial embedding that depends on no codes.

    Under weak attraction, small clusters shrink to clumps, but a large cluster spreads out.
    """
    noise = rng.standard_normal((graph.shape[0], TRIAL_DIMENSIONS), np.float32)
    start = diffuse(graph, noise, TRIAL_DIFFUSION)
    points = neighbor_embedding(graph, start, TRIAL_ATTRACTION, rng, n_steps=EMBEDDING_STEPS // 2)
    logs = np.log([STRONG_ATTRACTION, WEAK_ATTRACTION])
    return float(np.exp(np.interp(clumping(points, rng), CLUMPING_BOUNDS, logs)))


def clumping(points: np.ndarray, rng: np.random.Generator) -> float:
    """For (m, d) unit vectors, the mean fraction of a point's neighbourhood that is its clump."""
    sample = points[random_rows(len(points), SAMPLE_NODES, rng)]

    def fractions(block: slice) -> np.ndarray:
        cosines = sample[block] @ points.T
        in_clump, nearby = (np.sum(cosines > least, axis=1) - 1 for least in CLUMP_COSINES)
        return np.maximum(in_clump, 0) / np.maximum(nearby, 1)

    return float(np.concatenate(map_blocks(fractions, row_blocks(len(sample), 32))).mean())


def neighbor_embedding(
    graph: sparse.csr_array,
    start: np.ndarray,
    attraction: float,
    rng: np.random.Generator,
    *,
    n_steps: int = EMBEDDING_STEPS,
) -> np.ndarray:
    """Unit vectors for the m nodes of a symmetric graph, from an (m, d) start.

    It descends on t-SNE's loss with the kernel ``1 / (KERNEL_WIDTH + (1 - cos) / 2)``.
    ``attraction`` is t-SNE's exaggeration.
    """
    links, strengths = _strongest_links(graph)
    strengths *= attraction
    points = unit_rows(start.astype(np.float32))
    velocity = np.zeros_like(points)

    def move(nodes: slice) -> np.ndarray:
        own = points[nodes]
        linked = points.take(links[nodes], axis=0)  # (n_nodes, N_LINKS, d)
        link_weights = strengths[nodes] * _kernel((linked @ own[:, :, None])[..., 0])
        forces = (link_weights[:, None] @ linked)[:, 0]
        forces -= np.square(_kernel(own @ negatives.T)) @ (negatives / normalizer)
        # Only the part along the sphere counts.
        forces -= own * np.einsum("ij,ij->i", forces, own)[:, None]
        velocity[nodes] = MOMENTUM * velocity[nodes] + rate * forces
        moved = own + velocity[nodes]
        return moved / np.maximum(row_lengths(moved), 1e-12)[:, None]

    degrees = graph.sum(axis=1).astype(np.float64)
    draws = rng.choice(len(points), (n_steps, 2, N_NEGATIVES), p=degrees / degrees.sum())
    for step, (drawn, others) in enumerate(draws):
        negatives = points[drawn]
        normalizer = _kernel(points[others] @ negatives.T).mean() * N_NEGATIVES
        rate = KERNEL_WIDTH / max(attraction, 1) * (1 - 0.9 * step / n_steps)
        points = stack_blocks(move, points.shape, np.float32, BLOCK_NODES)
    return points


def _kernel(cosines: np.ndarray) -> np.ndarray:
    return 2 / (2 * KERNEL_WIDTH + 1 - cosines)


def _strongest_links(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The other ends and the weights of each node's strongest links, both (m, N_LINKS).

    A node's weights sum to the fraction of its degree that is not a loop.
    """
    links = without_loops(graph)
    nodes = entry_rows(links.indptr)
    strongest_first = np.lexsort((-links.data, nodes))
    ranks = np.arange(links.nnz) - links.indptr[nodes]
    is_kept = ranks < N_LINKS
    places = nodes[is_kept], ranks[is_kept]

    ends = np.zeros((graph.shape[0], N_LINKS), np.intp)
    weights = np.zeros(ends.shape)
    ends[places] = links.indices[strongest_first[is_kept]]
    weights[places] = links.data[strongest_first[is_kept]]
    outward = ratio(links.sum(axis=1), graph.sum(axis=1))
    weights *= ratio(outward, weights.sum(axis=1))[:, None]
    return ends, weights.astype(np.float32)
