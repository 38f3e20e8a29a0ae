"""Rivals that put quadratic penalties on the constraints. Each starts from given signs."""

import numpy as np
from scipy.optimize import minimize

from benchmarks.rivals.common import Deadline, penalized, sign
from mgbo_hash.optimize.objectives import Objective


def dplm(
    objective: Objective, B: np.ndarray, weight: float, damping: float, n_steps: int = 10
) -> np.ndarray:
    """DPLM: ``B = sign(B - gradient / damping)``."""
    for _ in range(n_steps):
        B = sign(B - penalized(objective, B, weight)[1] / damping)
    return B


def dcsh(
    objective: Objective, B: np.ndarray, weight: float, deadline: Deadline, n_steps: int = 100
) -> np.ndarray:
    """MPEC-EPM: projected gradient in the box, with a growing pull ``-p <B, V>`` to the sphere."""
    B, pull = B / 2, 0.01
    for step in range(1, n_steps + 1):
        V = B * (B.size**0.5 / float(np.linalg.norm(B)))
        for _ in range(5):
            gradient = penalized(objective, B, weight)[1] - pull * V
            B = np.clip(B - gradient / (2 + 2 * weight), -1, 1)
        if np.abs(B).min() == 1 or deadline:
            break
        if step % 10 == 0:
            pull *= 10**0.5
    return sign(B)


def abmo(
    objective: Objective, B: np.ndarray, weight: float, deadline: Deadline, n_steps: int = 60
) -> np.ndarray:
    """ADMM with one copy of B in the box and one on the sphere; the B step is by L-BFGS."""
    box_multiplier, sphere_multiplier = np.zeros_like(B), np.zeros_like(B)
    coupling = 0.1

    def lagrangian(flat: np.ndarray, middle: np.ndarray) -> tuple[float, np.ndarray]:
        point = flat.reshape(middle.shape).astype(middle.dtype)
        value, gradient = penalized(objective, point, weight)
        gap = point - middle
        return value + coupling * float(np.vdot(gap, gap)), (gradient + 2 * coupling * gap).ravel()

    for _ in range(n_steps):
        box = np.clip(B + box_multiplier / coupling, -1, 1)
        sphere = B + sphere_multiplier / coupling
        sphere *= B.size**0.5 / float(np.linalg.norm(sphere))
        middle = (box + sphere - (box_multiplier + sphere_multiplier) / coupling) / 2
        options = {"maxiter": 5, "maxcor": 3}
        found = minimize(lagrangian, B.ravel(), (middle,), "L-BFGS-B", jac=True, options=options)
        B = found.x.reshape(B.shape).astype(B.dtype)
        box_multiplier += coupling * (B - box)
        sphere_multiplier += coupling * (B - sphere)
        coupling *= 1.1
        if np.abs(np.abs(B) - 1).max() < 0.01 or deadline:
            break
    return sign(B)
