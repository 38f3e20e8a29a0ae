"""The inexact augmented Lagrangian method that the paper's conclusion mentions."""

from functools import partial

import numpy as np

from benchmarks.baselines.common import Deadline
from mgbo_hash.optimize import box_envelope, box_prox, mgbo
from mgbo_hash.optimize.objectives import Objective


def augmented_lagrangian(
    objective: Objective, x: np.ndarray, rho: float, deadline: Deadline, n_rounds: int = 30
) -> np.ndarray:
    """Minimise ``f + rho h`` on the manifold, for the l1 distance h from the box. Returns X."""
    bound = len(x) ** -0.5
    multiplier, nu, last_residual = np.zeros_like(x), 10.0, np.inf

    def smoothed(point: np.ndarray, shift: np.ndarray, gamma: float) -> tuple[float, np.ndarray]:
        value, gradient = objective(point)
        envelope, slope = box_envelope(point - shift, bound, gamma)
        return value + rho * envelope, gradient + rho * slope

    for _ in range(n_rounds):
        shift, gamma = multiplier / nu, rho / nu
        x = mgbo(partial(smoothed, shift=shift, gamma=gamma), x, rho=0, max_iter=20).x
        gap = x - box_prox(x - shift, bound, gamma)
        multiplier = multiplier - nu * gap
        residual = float(np.linalg.norm(gap))
        if residual < 1e-4 or deadline:
            break
        if residual > 0.9 * last_residual:
            nu = min(2 * nu, 1e4)
        last_residual = residual
    return x
