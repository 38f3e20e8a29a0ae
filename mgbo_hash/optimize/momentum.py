"""Heavy-ball steps on the manifold: the quick way through the stages of a large `LowRank` problem.

That objective is concave, so the penalty alone bounds the step, and no line search is needed. The
descent must move most entries a long way, which momentum does in under half of Algorithm 1's steps.
"""

from collections.abc import Callable

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.optimize.objectives import LowRank, Objective
from mgbo_hash.optimize.problem import PenalizedProblem

# Steps in each stage. The next stage goes on with the momentum, so none needs to converge.
STEPS = 5
# The fraction of a move that carries over to the next.
MOMENTUM = 0.8
# The step, as a multiple of the inverse of the mean curvature. Past 2 it would be unstable.
STEP_SIZE = 1.5
# With fewer rows, Algorithm 1 is quick anyway.
MIN_ROWS = 4096


def suits(objective: Objective, n_rows: int, retraction: str) -> bool:
    """Whether a problem is of the kind that these steps are for."""
    return n_rows >= MIN_ROWS and isinstance(objective, LowRank) and retraction == "qr"


class HeavyBall:
    """A point that keeps its momentum from one stage to the next."""

    def __init__(self, x: np.ndarray, norm: float) -> None:
        self.x = x
        self._previous = x.copy()
        self._norm = norm

    def roll(
        self, problem: PenalizedProblem, tol: float, max_iter: int, tick: Callable[[], object]
    ) -> list[dict[str, float]]:
        """Take a stage's steps, and give a record of the point that each one left."""
        # About half of the entries are outside the box, where the penalty curves.
        step = STEP_SIZE / (problem.rho / problem.gamma / 2 + self._norm)
        records = []
        for _ in range(min(STEPS, max_iter)):
            current = problem.at(self.x)
            records.append(current.record(step, problem.rho))
            if current.grad_norm <= tol:
                break
            self._move(current.gradient, step)
            del current  # Frees an n x r array for the next one.
            problem.manifold.orthonormalize(self.x)
            tick()
        return records

    def _move(self, gradient: np.ndarray, step: float) -> None:
        """``x + MOMENTUM * (x - previous) - step * gradient``, in the previous point's memory."""
        x = self.x
        moved = self._previous

        def move(rows: slice) -> None:
            block = np.subtract(x[rows], moved[rows], out=moved[rows])
            block *= MOMENTUM
            block += x[rows]
            block -= step * gradient[rows]

        map_blocks(move, row_blocks(len(x)))
        self._previous = x
        self.x = moved
