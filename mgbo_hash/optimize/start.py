"""Where `solve` starts: the optimum without the box, turned toward the box's corners."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import BLOCK_ROWS, gram, row_blocks, stack_blocks, sum_blocks
from mgbo_hash.optimize.descent import Callback, descend
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import LowRank, Objective, Quadratic
from mgbo_hash.optimize.problem import PenalizedProblem
from mgbo_hash.optimize.stopping import StartHasEnded

# Up to this size a dense eigendecomposition is quicker than descent at rho = 0.
MAX_DENSE_EIGEN = 1024
# The descent at rho = 0 need not be exact: the stages that follow go on with it.
RELAXED_TOLERANCE = 1e-3
RELAXED_MAX_ITER = 200
# Eigenvalues below this fraction of the largest are rounding error in float32.
RANK_TOLERANCE = 1e-5
# With this few entries in each row of F, as for labels and anchor graphs, F'F is sparse too.
MAX_THIN_ENTRIES = 16
# An r x r rotation is well determined by a sample of this many rows.
ROTATION_ROWS = 4096
# The stages go on from the rotation, so these few steps of ITQ are enough.
ROTATION_STEPS = 20
# Equal rows get equal gradients for ever, unless noise tells them apart.
NOISE = 0.1


def relaxed_start(
    objective: Objective, manifold: Manifold, norm: float, rng: np.random.Generator, dtype: np.dtype
) -> np.ndarray:
    """The minimum on the manifold without any penalty, or a point on the way to it."""
    if isinstance(objective, LowRank):
        return _leading_directions(objective.F, manifold, norm, rng)
    x = manifold.random_point(rng, dtype)
    return _descend_without_penalty(objective, manifold, x, norm, StartHasEnded())


def _descend_without_penalty(
    objective: Objective,
    manifold: Manifold,
    x: np.ndarray,
    norm: float,
    callback: Callback | None = None,
) -> np.ndarray:
    problem = PenalizedProblem(objective, manifold, rho=0.0, gamma=1.0)
    tol = RELAXED_TOLERANCE * norm * manifold.r**0.5
    return descend(problem, x, tol, RELAXED_MAX_ITER, callback)[0]


def _leading_directions(
    F: Matrix, manifold: Manifold, norm: float, rng: np.random.Generator
) -> np.ndarray:
    """F's leading left singular vectors normal to v, and random ones where its rank is short."""
    n, m = F.shape

    def along_normal(rows: slice) -> tuple[np.ndarray]:
        return (F[rows].T @ manifold.normal[rows],)

    # In float32 these long sums would be too rough to tell that v is in F's range.
    (along_v,) = sum_blocks(along_normal, row_blocks(n, max(BLOCK_ROWS, m)))
    values, vectors = _leading_eigenvectors(F, along_v, manifold.r, norm, rng)
    is_kept = values > RANK_TOLERANCE * norm
    weights = (vectors[:, is_kept] / np.sqrt(values[is_kept])).astype(F.dtype)
    rank = weights.shape[1]

    x = np.empty((n, manifold.r), F.dtype)
    normal = manifold.normal.astype(F.dtype)
    x[:, :rank] = F @ weights - np.outer(normal, (along_v @ weights).astype(F.dtype))
    x[:, rank:] = rng.standard_normal((n, manifold.r - rank), dtype=F.dtype) * n**-0.5
    return manifold.orthonormalize(x)


def _leading_eigenvectors(
    F: Any, along_v: np.ndarray, count: int, norm: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of the (m, m) ``F'(I - vv')F``, and their vectors."""
    m = F.shape[1]
    if m <= max(MAX_DENSE_EIGEN, count):
        inner = (F.T.astype(np.float64) @ F).toarray() if sparse.issparse(F) else gram(F)
        inner -= np.outer(along_v, along_v)
        # Among equal eigenvalues LAPACK would pick unit vectors: one bit for each single class.
        tie_break = rng.standard_normal((m, m)) * (0.1 * RANK_TOLERANCE * norm / m**0.5)
        return linalg.eigh(inner + tie_break, subset_by_index=(max(m - count, 0), m - 1))

    # `eigsh` misses most copies of a repeated eigenvalue, and `lobpcg` warns on ordinary graphs.
    operator = _negative_gram_operator(F, along_v.astype(F.dtype))
    stiefel = Manifold(m, count, balance=False)
    start = stiefel.random_point(rng, F.dtype)
    subspace = _descend_without_penalty(Quadratic(operator), stiefel, start, norm)
    values, rotation = linalg.eigh(-subspace.T @ (operator @ subspace))
    return values, subspace @ rotation


def _negative_gram_operator(F: Any, along_v: np.ndarray) -> LinearOperator:
    """``-F'(I - vv')F``, whose least eigenvectors are the wanted ones."""
    is_thin = sparse.issparse(F) and np.diff(F.indptr).max() <= MAX_THIN_ENTRIES
    inner = (F.T.astype(np.float64) @ F).astype(F.dtype) if is_thin else None

    def multiply(x: np.ndarray) -> np.ndarray:
        product = F.T @ (F @ x) if inner is None else inner @ x
        return np.multiply.outer(along_v, along_v @ x) - product

    return LinearOperator((F.shape[1],) * 2, matvec=multiply, matmat=multiply, dtype=F.dtype)


def turn_toward_corners(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rotate the columns so that rounding to signs loses little, by ITQ on a sample."""
    n, r = x.shape
    sample = x[rng.choice(n, min(n, ROTATION_ROWS), replace=False)]
    rotation = Manifold(r, r, balance=False).random_point(rng, x.dtype)
    rotation = itq_rotation(sample, rotation, ROTATION_STEPS)
    return stack_blocks(lambda rows: x[rows] @ rotation, x.shape, x.dtype)


def itq_rotation(points: np.ndarray, rotation: np.ndarray, n_steps: int) -> np.ndarray:
    """Iterative quantization (ITQ; Gong and Lazebnik) of (n, d) points, from a (d, r) rotation.

    It takes turns at rounding to signs, and at the orthogonal Procrustes problem.
    """

    def correlation(rows: slice) -> tuple[np.ndarray]:
        return (points[rows].T @ np.sign(points[rows] @ rotation.astype(points.dtype)),)

    for _ in range(n_steps):
        (total,) = sum_blocks(correlation, row_blocks(len(points)))
        rotation, _ = linalg.polar(total.astype(rotation.dtype))
    return rotation


def rotated_onto(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Orthogonal Procrustes: (n, d) values, rotated to be nearest to (n, r) targets."""
    rotation, _ = linalg.polar(values.T @ targets)
    return values @ rotation.astype(np.float32)


def add_noise(x: np.ndarray, manifold: Manifold, rng: np.random.Generator) -> np.ndarray:
    """A point of the manifold near ``x``, in which no two rows are equal."""
    noisy = rng.random(x.shape, dtype=x.dtype)
    noisy -= 0.5
    noisy *= NOISE * (12 / len(x)) ** 0.5  # Its variance was 1/12, and that of x is 1/n.
    noisy += x
    return manifold.orthonormalize(noisy)
