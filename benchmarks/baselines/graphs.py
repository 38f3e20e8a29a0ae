"""Baselines for a graph, given as a symmetric sparse (n, n) adjacency matrix."""

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.baselines.common import sign
from benchmarks.baselines.relaxed import (
    alternating_maximization,
    itq_rotation,
    leading_eigenvectors,
)
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import Objective, Quadratic
from mgbo_hash.optimize.rounding.repair import repair_codes

BOX_STEPS = 300


def normalized_adjacency(graph: sparse.csr_array, regularization: float = 0) -> sparse.csr_array:
    """``D^-1/2 A D^-1/2``, with ``regularization`` times the mean degree added to each degree."""
    degrees = graph.sum(axis=1)
    degrees = degrees + regularization * degrees.mean()
    scaling = sparse.diags_array(np.maximum(degrees, 1e-12) ** -0.5)
    return sparse.csr_array(scaling @ graph @ scaling, dtype=np.float32)


def itq_codes(vectors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The ITQ codes of (n, r) vectors, which are first centred and brought to unit length."""
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
    vectors = vectors - vectors.mean(axis=0)
    return sign(vectors @ itq_rotation(vectors, rng))


def spectral_codes(
    graph: sparse.csr_array, n_bits: int, seed: int, regularization: float
) -> np.ndarray:
    """ITQ on a regularised spectral embedding (Qin and Rohe, 2013)."""
    rng = np.random.default_rng(seed)
    affinity = normalized_adjacency(graph, regularization)
    return itq_codes(leading_eigenvectors(affinity, n_bits, rng), rng)


def alternating_codes(
    graph: sparse.csr_array, n_bits: int, seed: int, weight: float, regularization: float
) -> np.ndarray:
    """Alternating maximization. It needs a semidefinite matrix, so it is given ``(I + N) / 2``.

    It starts from regularised eigenvectors, since the plain ones sit on a few nodes each.
    """
    rng = np.random.default_rng(seed)
    affinity = normalized_adjacency(graph)
    eigenvectors = leading_eigenvectors(normalized_adjacency(graph, regularization), n_bits, rng)
    shifted = (affinity + sparse.eye_array(graph.shape[0], dtype=np.float32)) / 2
    return alternating_maximization(Quadratic(-shifted), eigenvectors, rng, weight)


def als_codes(
    graph: sparse.csr_array, n_bits: int, seed: int, alpha: float, regularization: float
) -> np.ndarray:
    """ITQ on the sum of each node's two ALS factors."""
    rows, columns = als_factors(graph, n_bits, seed, alpha, regularization)
    return itq_codes(rows + columns, np.random.default_rng(seed))


def als_factors(
    graph: sparse.csr_array, n_factors: int, seed: int, alpha: float, regularization: float
) -> tuple[np.ndarray, np.ndarray]:
    """The row and column factors that `implicit`'s alternating least squares gives ``A + I``."""
    from implicit.cpu.als import AlternatingLeastSquares

    with_loops = sparse.csr_matrix(graph + sparse.eye_array(graph.shape[0], dtype=np.float32))
    with threadpool_limits(1, "blas"):  # implicit runs threads of its own.
        model = AlternatingLeastSquares(
            n_factors, regularization=regularization, alpha=alpha, random_state=seed
        )
        model.fit(with_loops, show_progress=False)
    return model.user_factors, model.item_factors


def adamic_adar(graph: sparse.csr_array, nodes: np.ndarray) -> np.ndarray:
    """The (len(nodes), n) sums of ``1 / log(degree)`` over common neighbours."""
    weights = 1 / np.log(np.maximum(graph.sum(axis=1), 2))
    return ((graph[nodes] * weights) @ graph).toarray()


def box_codes(graph: sparse.csr_array, n_bits: int, seed: int) -> np.ndarray:
    """The box method on the normalised adjacency matrix."""
    objective = Quadratic(-normalized_adjacency(graph))
    return box_method(objective, graph.shape[0], n_bits, np.random.default_rng(seed))


def box_method(
    objective: Objective, n_rows: int, n_bits: int, rng: np.random.Generator
) -> np.ndarray:
    """An augmented Lagrangian method that stays in the box, and leaves the manifold.

    The objective is ``-tr(X'AX)`` for an A of unit norm. Projected steps with momentum ascend
    ``tr(X'AX) + push * ||X||^2``, where the push toward the corners rises from step to step.
    The signs then get the same repair as our own.
    """
    X = rng.normal(0, 0.3, (n_rows, n_bits)).astype(np.float32).clip(-1, 1)
    velocity = np.zeros_like(X)
    identity = np.eye(n_bits, dtype=np.float32)
    gram_multipliers = np.zeros_like(identity)
    mean_multipliers = np.zeros(n_bits, np.float32)
    for push in np.linspace(-0.85, 0.15, BOX_STEPS).tolist():
        gram = X.T @ X / n_rows
        gram -= gram.diagonal().mean() * identity
        means = X.mean(axis=0)
        gram_multipliers += 0.1 * gram
        mean_multipliers += 0.1 * means

        ascent = objective(X)[1]
        ascent *= -0.5
        ascent -= X @ (gram_multipliers + 0.8 * gram - push * identity)
        ascent -= mean_multipliers + means
        ascent *= 0.5
        velocity *= 0.8
        velocity += ascent
        X += velocity
        velocity *= np.abs(X) <= 1
        X.clip(-1, 1, out=X)

    manifold = Manifold(n_rows, n_bits, balance=True)
    return repair_codes(sign(X).astype(np.int8), objective, manifold, X.dtype, rng, exact=False)
