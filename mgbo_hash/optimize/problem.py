"""The smooth problem that MGBO descends: an objective plus the box penalty, on the manifold.

At large n an iteration is bound by memory traffic, so each pass over the row blocks here does all
that can be done with a block while it is in cache.
"""

from dataclasses import dataclass

import numpy as np

from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import LowRank, Objective, Quadratic, check_finite, evaluate
from mgbo_hash.optimize.penalty import envelope_and_pull


@dataclass(frozen=True)
class Iterate:
    """A point, with the penalised value and its Riemannian gradient there."""

    x: np.ndarray
    objective: float
    value: float
    gradient: np.ndarray
    grad_norm: float
    # The Barzilai-Borwein step for the move that led here; 0 if that move showed no curvature.
    secant_step: float

    def record(self, step: float, rho: float) -> dict[str, float]:
        """This point's entry in a history."""
        return {
            "value": self.value,
            "objective": self.objective,
            "grad_norm": self.grad_norm,
            "step": step,
            "rho": rho,
        }


@dataclass(frozen=True)
class PenalizedProblem:
    """``objective(X) + rho * envelope(X)`` on a restricted Stiefel manifold."""

    objective: Objective
    manifold: Manifold
    rho: float
    gamma: float
    retraction: str = "qr"

    def step(self, origin: Iterate, step: float) -> Iterate:
        """Retract ``-step * gradient``, and evaluate the problem there."""
        x = self.manifold.retract_step(origin.x, origin.gradient, -step, self.retraction)
        return self.at(x, origin)

    def at(self, x: np.ndarray, origin: Iterate | None = None) -> Iterate:
        """Evaluate the problem at ``x``, reached from ``origin``."""
        objective, objective_gradient = evaluate(self.objective, x)
        # Our objectives make a new array on each call. A user's objective may keep its own.
        is_ours = type(self.objective) in (LowRank, Quadratic)
        gradient = objective_gradient if is_ours else np.empty_like(x)
        blocks = row_blocks(len(x))

        def add_penalty(rows: slice) -> tuple[float, np.ndarray, np.ndarray]:
            envelope, pull = envelope_and_pull(x[rows], len(x) ** -0.5, self.gamma)
            pull *= self.rho / self.gamma
            np.add(pull, objective_gradient[rows], out=gradient[rows])
            return envelope, *self.manifold.moments(x[rows], gradient[rows], rows)

        envelope, overlap, along_v = sum_blocks(add_penalty, blocks)
        check_finite("gradient", overlap)

        def project(rows: slice) -> tuple[float, float, float]:
            block = gradient[rows]
            block -= self.manifold.normal_part(x[rows], overlap, along_v, rows)
            if origin is None:
                return np.vdot(block, block), 0.0, 0.0
            move = x[rows] - origin.x[rows]
            change = block - origin.gradient[rows]
            return np.vdot(block, block), np.vdot(move, change), np.vdot(change, change)

        squared_norm, curvature, squared_change = map(float, sum_blocks(project, blocks))
        check_finite("gradient", squared_norm)
        # The paper takes the smaller of the two Barzilai-Borwein steps: always this one.
        secant_step = abs(curvature) / squared_change if squared_change else 0.0
        value = objective + self.rho * float(envelope)
        return Iterate(x, objective, value, gradient, squared_norm**0.5, secant_step)
