"""Baselines that put quadratic penalties on the constraints. Each starts from given signs."""

from functools import partial

import numpy as np

from benchmarks.baselines.common import Deadline, penalized, sign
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
        for _ in range(3):
            gradient = penalized(objective, B, weight)[1] - pull * V
            B = np.clip(B - gradient / (2 + 2 * weight), -1, 1)
        if np.abs(B).min() == 1 or deadline:
            break
        if step % 10 == 0:
            pull *= 10**0.5
    return sign(B)


def abmo(
    objective: Objective, B: np.ndarray, weight: float, deadline: Deadline, n_steps: int = 40
) -> np.ndarray:
    """ADMM with one copy of B in the box and one on the sphere; the B step is by L-BFGS."""
    box_multiplier, sphere_multiplier = np.zeros_like(B), np.zeros_like(B)
    coupling = 0.1

    def lagrangian(point: np.ndarray, middle: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = penalized(objective, point, weight)
        gap = point - middle
        return value + coupling * float(np.vdot(gap, gap)), gradient + 2 * coupling * gap

    for _ in range(n_steps):
        box = np.clip(B + box_multiplier / coupling, -1, 1)
        sphere = B + sphere_multiplier / coupling
        sphere *= B.size**0.5 / float(np.linalg.norm(sphere))
        middle = (box + sphere - (box_multiplier + sphere_multiplier) / coupling) / 2
        B = lbfgs(partial(lagrangian, middle=middle), B, 1 / (2 + 2 * weight + 2 * coupling), 3)
        box_multiplier += coupling * (B - box)
        sphere_multiplier += coupling * (B - sphere)
        coupling *= 1.15
        if np.abs(np.abs(B) - 1).max() < 0.01 or deadline:
            break
    return sign(B)


def lbfgs(function: Objective, x: np.ndarray, scale: float, n_steps: int) -> np.ndarray:
    """A few steps of L-BFGS in x's dtype. scipy's would copy millions of unknowns to float64."""
    value, gradient = function(x)
    pairs: list[tuple[np.ndarray, np.ndarray, float]] = []
    for _ in range(n_steps):
        move, shares = -gradient, []
        for s, y, curvature in reversed(pairs):
            shares.append(float(np.vdot(s, move)) / curvature)
            move -= shares[-1] * y
        move *= scale
        for (s, y, curvature), share in zip(pairs, reversed(shares), strict=True):
            move += (share - float(np.vdot(y, move)) / curvature) * s
        for _ in range(5):
            new_value, new_gradient = function(x + move)
            if new_value < value:
                break
            move /= 4
        else:
            return x
        change = new_gradient - gradient
        if (curvature := float(np.vdot(move, change))) > 0:
            pairs.append((move, change, curvature))
            scale = curvature / float(np.vdot(change, change))
        x, value, gradient = x + move, new_value, new_gradient
    return x
