"""Pieces that several baselines use."""

import time

import numpy as np
from scipy import linalg

from mgbo_hash.optimize.objectives import Objective


def sign(values: np.ndarray) -> np.ndarray:
    """Signs in the dtype of the values, with +1 for 0."""
    return 2 * (values >= 0).astype(values.dtype) - 1


def ridge(A: np.ndarray, T: np.ndarray, damping: float) -> np.ndarray:
    """``(A'A + damping I)^-1 A'T``."""
    gram = (A.T @ A).astype(np.float64) + damping * np.eye(A.shape[1])
    return linalg.solve(gram, A.T @ T, assume_a="pos").astype(A.dtype)


def penalized(objective: Objective, B: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
    """``n f(B / sqrt(n))`` plus quadratic penalties on ``B'B - nI`` and ``B'e``; and its gradient.

    Scaled like this, every entry of the gradient is of order 1 at any n.
    """
    n, r = B.shape
    value, gradient = objective(B / n**0.5)
    correlation = B.T @ B / n - np.eye(r, dtype=B.dtype)
    means = B.mean(axis=0)
    penalty = np.vdot(correlation, correlation) / 4 + means @ means / 2
    return n * (value + weight * float(penalty)), n**0.5 * gradient + weight * (
        B @ correlation + means
    )


class Deadline:
    """True once some seconds have passed. A baseline that is cut off returns what it has."""

    def __init__(self, seconds: float = np.inf) -> None:
        self._end = time.perf_counter() + seconds

    def __bool__(self) -> bool:
        return time.perf_counter() > self._end
