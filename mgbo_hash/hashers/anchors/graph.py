"""Anchor graph hashing (Liu, He and Chang), whose ``A = Z diag(Z'e)^-1 Z'`` is never formed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.progress import stage
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.features.reduction import DENSE_DIMENSIONS, SPARSE_DIMENSIONS, Reduction
from mgbo_hash.features.sampling import duplicate_weights, random_rows
from mgbo_hash.hashers.anchors.placement import find_anchors, typical
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.known_links import KnownLinks
from mgbo_hash.hashers.records import Inputs, Solution
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs

# An anchor with less than this fraction of the mean degree makes eigenvectors that sit on outliers.
MIN_DEGREE = 0.25
# The hubness of an anchor is judged by this many other anchors, as in CSLS.
HUBNESS_NEIGHBORS = 10
# In the graph that is embedded, a row's k-th and last anchor weighs k**-SHARPNESS of its first.
SHARPNESS = 1.75
# A known link joins this many anchors of each row. More gain little, and fill the graph.
LINKED_ANCHORS = 3

# More anchors than this cost much more time than they add quality.
MAX_AUTO_ANCHORS = 4000
# The fewest and the most anchors that a row is linked to, unless told.
AUTO_NEIGHBORS = (3, 10)
# Under this factor, 4,000 anchors give about the most neighbours, however many the rows are.
NEIGHBOR_FACTOR = 0.6
# More rows for each anchor than this lower the number of neighbours no further.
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


@dataclass(frozen=True)
class AnchorGraph:
    """The sparse (n, m) Z links each of n weighted rows to its nearest of m anchors."""

    anchors: np.ndarray
    offsets: np.ndarray  # (m,), the `hubness_offsets`
    bandwidth: float
    Z: sparse.csr_array
    sample_weight: np.ndarray
    indices: np.ndarray  # (n, n_neighbors), each row's nearest anchors
    distances: np.ndarray  # (n, n_neighbors), squared, and with the offsets

    @classmethod
    def build(
        cls, points: np.ndarray, sample_weight: np.ndarray, anchors: np.ndarray, n_neighbors: int
    ) -> "AnchorGraph":
        """Link (n, d) points to those of the (m, d) anchors that have enough of them nearby."""
        n_neighbors = min(n_neighbors, len(anchors))
        offsets = hubness_offsets(anchors)
        indices, distances = nearest_rows(points, anchors, n_neighbors, offsets)
        bandwidth = max(typical(distances[:, -1] - distances[:, 0], sample_weight) / 2, 1e-9)
        degrees = sample_weight @ anchor_weights(indices, distances, bandwidth, len(anchors))
        is_kept = degrees >= MIN_DEGREE * degrees.mean()
        if is_kept.sum() >= n_neighbors and not is_kept.all():
            is_orphan = ~is_kept[indices].all(axis=1)
            anchors = anchors[is_kept]
            offsets = offsets[is_kept]
            indices = (is_kept.cumsum() - 1)[indices]
            if is_orphan.any():
                found = nearest_rows(points[is_orphan], anchors, n_neighbors, offsets)
                indices[is_orphan], distances[is_orphan] = found
        Z = anchor_weights(indices.copy(), distances, bandwidth, len(anchors))
        return cls(anchors, offsets, bandwidth, Z, sample_weight, indices, distances)

    @property
    def degrees(self) -> np.ndarray:
        """The weight at each anchor, kept clear of zero."""
        return np.maximum(self.sample_weight @ self.Z, 1e-12)

    def factor(self) -> sparse.csr_array:
        """The F with ``A = FF'``."""
        weighted = self.Z * np.sqrt(self.sample_weight)[:, None]
        return sparse.csr_array(weighted / np.sqrt(self.degrees))

    def affinity(self) -> sparse.csr_array:
        """The (m, m) graph ``Z'Z`` of the anchors. Normalised, it has the eigenvalues of A."""
        return sparse.csr_array(self.Z.T @ (self.Z * self.sample_weight[:, None]))

    def mean_codes(self, codes: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The (m, r) mean around each anchor of the codes of all rows, or of some."""
        weighted = sparse.csr_array(self.Z[rows] * self.sample_weight[rows, None])
        totals = np.maximum(weighted.sum(axis=0), 1e-12).astype(float)
        return (weighted.T @ codes) / totals[:, None]

    def sharp_affinity(self) -> sparse.csr_array:
        """`affinity` under a steeper kernel, so that neighbouring clusters stay apart."""
        Z = self._sharp_weights(self.indices.shape[1])
        return sparse.csr_array(Z.T @ (Z * self.sample_weight[:, None]))

    def affinity_of(self, links: KnownLinks, rng: np.random.Generator) -> sparse.csr_array:
        """The (m, m) graph of the rows' known links. One weighs as much as one row's features."""
        Z = self._sharp_weights(LINKED_ANCHORS)
        return sparse.csr_array(Z.T @ (links.graph(rng) @ Z))

    def hash_function(self, reduction: Reduction, anchor_codes: np.ndarray) -> "AnchorHash":
        """The function that gives any row a mean of the anchors' (m, n_bits) codes."""
        return AnchorHash(
            reduction=reduction,
            anchors=self.anchors,
            n_neighbors=self.indices.shape[1],
            bandwidth=self.bandwidth,
            anchor_codes=anchor_codes,
            offsets=self.offsets,
        )

    def _sharp_weights(self, n_nearest: int) -> sparse.csr_array:
        """A Z with steeper weights, on each row's ``n_nearest`` anchors."""
        excess = self.distances - self.distances[:, :1]
        fractions = excess[:, :n_nearest] / np.maximum(excess[:, -1:], 1e-9)
        weights = np.power(excess.shape[1], -SHARPNESS * fractions, dtype=np.float32)
        weights /= weights.sum(axis=1, keepdims=True)
        return csr_from_rows(weights, self.indices[:, :n_nearest].copy(), len(self.anchors))


@dataclass(frozen=True, eq=False)
class AnchorHash:
    """A weighted mean of the real-valued codes of a row's nearest anchors."""

    reduction: Reduction
    anchors: np.ndarray
    n_neighbors: int
    bandwidth: float
    anchor_codes: np.ndarray
    offsets: np.ndarray | float = 0.0  # Added to the squared distance to each anchor.

    def __call__(self, rows: Any) -> np.ndarray:
        nearest = nearest_rows(self.reduction(rows), self.anchors, self.n_neighbors, self.offsets)
        return anchor_weights(*nearest, self.bandwidth, len(self.anchors)) @ self.anchor_codes


def hubness_offsets(anchors: np.ndarray) -> np.ndarray:
    """Minus half of each anchor's mean squared distance to its nearest others.

    In many dimensions, a few central anchors are among the nearest of most rows. These offsets undo
    that. They are cross-domain similarity local scaling (CSLS; Conneau et al.).
    """
    _, distances = nearest_rows(anchors, anchors, min(HUBNESS_NEIGHBORS + 1, len(anchors)))
    return distances.sum(axis=1) / max(distances.shape[1] - 1, 1) / -2


def anchor_weights(
    indices: np.ndarray, distances: np.ndarray, bandwidth: float, n_anchors: int
) -> sparse.csr_array:
    """The rows of the anchor graph's Z: Gaussian weights on the nearest anchors, summing to 1.

    ``indices`` and ``distances`` are those of `nearest_rows`, each (n, n_neighbors).
    """
    excess = distances - distances[:, :1]
    # A row's last anchor weighs 1/e of its first, or more. Tied to one anchor alone, a remote row
    # would cut that anchor off. So the bandwidth is only the least width.
    weights = np.exp(-excess / np.maximum(excess[:, -1:], bandwidth))
    weights /= weights.sum(axis=1, keepdims=True)
    return csr_from_rows(weights, indices, n_anchors)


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
