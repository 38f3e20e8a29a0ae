"""Smoothing codes over a graph, which brings whole clusters together."""

import numpy as np
from scipy import linalg, sparse

from mgbo_hash.features.rows import unit_rows
from mgbo_hash.hashers.graph.affinity import diffuse
from mgbo_hash.hashers.graph.embedding import neighbor_embedding, suitable_attraction
from mgbo_hash.optimize.start import itq_rotation, rotated_onto

# The embedding has a dimension for each bit. Fewer than this would leave clusters no room to part.
MIN_DIMENSIONS = 8
# More than this cost time, and add nothing.
MAX_DIMENSIONS = 64
# Enough steps of ITQ to settle.
ROTATION_STEPS = 30


def smooth_codes(
    codes: np.ndarray,
    graph: sparse.csr_array,
    diffusion: int | str,
    rng: np.random.Generator,
    *,
    old_codes: np.ndarray | None = None,
    n_start_steps: int = 0,
) -> np.ndarray:
    """Real-valued (m, n_bits) codes of a graph's nodes, from the solver's codes at those nodes.

    Parameters
    ----------
    diffusion : int or "auto"
        A number of steps of diffusion, or "auto" for a neighbour embedding.
    old_codes : ndarray of shape (m, n_bits) or None
        An earlier model's codes of the nodes. The result is then in that model's code space.
    n_start_steps : int
        The steps of diffusion that come before the embedding.
    """
    if not isinstance(diffusion, str):
        values = diffuse(graph, codes, diffusion)
        return values if old_codes is None else rotated_onto(values, old_codes)

    attraction = suitable_attraction(graph, rng)
    if old_codes is not None:
        points = neighbor_embedding(graph, old_codes, attraction, rng)
        return rotated_onto(points, old_codes)
    if n_start_steps:
        codes = diffuse(graph, codes, n_start_steps)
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
