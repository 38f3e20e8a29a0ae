"""Baselines that start from the eigenvectors of the relaxed problem."""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.baselines.common import sign
from mgbo_hash.optimize.objectives import Objective


def leading_eigenvectors(affinity: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Eigenvectors of the largest eigenvalues of a symmetric operator, among centred vectors."""
    n = affinity.shape[0]

    def multiply(x: np.ndarray) -> np.ndarray:
        product = affinity @ (x - x.mean(axis=0))
        return product - product.mean(axis=0) - 10 * x.mean(axis=0)  # Pushes e to the far end.

    if n <= 500:
        return linalg.eigh(multiply(np.eye(n)), subset_by_index=(n - count, n - 1))[1][:, ::-1]
    operator = LinearOperator((n, n), multiply, dtype=affinity.dtype)
    return eigsh(operator, count, which="LA", v0=rng.normal(size=n), tol=1e-4)[1][:, ::-1]


def relaxation(eigenvectors: np.ndarray) -> np.ndarray:
    """The signs of the eigenvectors. On an anchor graph this is AGH."""
    return sign(eigenvectors)


def itq_rotation(V: np.ndarray, rng: np.random.Generator, n_rounds: int = 50) -> np.ndarray:
    """ITQ's rotation of the columns of V: signs and Procrustes in turn."""
    rotation = np.linalg.qr(rng.normal(size=(V.shape[1],) * 2))[0].astype(V.dtype)
    for _ in range(n_rounds):
        rotation = linalg.orthogonal_procrustes(V, sign(V @ rotation), check_finite=False)[0]
    return rotation


def alternating_maximization(
    objective: Objective,
    eigenvectors: np.ndarray,
    rng: np.random.Generator,
    weight: float = 0.1,
    n_rounds: int = 20,
) -> np.ndarray:
    """DGH: maximise ``tr(B'AB) + weight tr(B'Q)`` over signs B and feasible real Q in turn.

    The objective is ``-tr(X'AX)``, for a positive semidefinite A.
    """
    n = len(eigenvectors)
    Q = n**0.5 * eigenvectors @ itq_rotation(eigenvectors, rng, 20)
    B = sign(Q)
    for _ in range(n_rounds):
        start = B
        for _ in range(100):
            B, previous = sign(weight * Q - objective(B)[1]), B
            if np.array_equal(B, previous):
                break
        if np.array_equal(B, start):
            break
        Q = n**0.5 * linalg.polar(B - B.mean(axis=0))[0]
    return B
