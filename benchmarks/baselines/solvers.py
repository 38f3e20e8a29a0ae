"""Every solver behind one interface, with its settings chosen on a pilot problem."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from benchmarks.baselines.common import Deadline, sign
from benchmarks.baselines.lagrangian import augmented_lagrangian
from benchmarks.baselines.penalty import abmo, dcsh, dplm
from benchmarks.baselines.relaxed import alternating_maximization, itq_rotation, relaxation
from mgbo_hash.optimize import mgbo, solve
from mgbo_hash.optimize.objectives import Objective

OURS = "MGBO, solve"
PUBLISHED = "MGBO, as published"
UNIT_NORM = "Algorithm 1, unit norm"
# The solvers that this package implements. They get several seeds, and are never reused.
OWN_SOLVERS = (OURS, PUBLISHED, UNIT_NORM)


@dataclass(frozen=True)
class Problem:
    """An objective of unit norm. ``eigenvectors`` computes its relaxed optimum, on each call."""

    objective: Objective
    eigenvectors: Callable[[], np.ndarray]
    shape: tuple[int, int]
    seed: int = 0
    dtype: type = np.float64
    max_seconds: float = np.inf
    # This many times tr(X'X) must be taken off the objective to make it concave.
    convexity: float = 0.0
    # The objective's norm as the paper prints it. The paper's rho is in those units.
    printed_norm: float = 1.0

    def start(self, kind: str) -> np.ndarray:
        """Gaussian noise, or the eigenvectors as ITQ would turn them."""
        rng = np.random.default_rng(self.seed)
        if kind == "random":
            return rng.standard_normal(self.shape, dtype=self.dtype)
        vectors = self.eigenvectors()
        return vectors @ itq_rotation(vectors[:: len(vectors) // 4096 + 1], rng, 20)

    def value(self, codes: np.ndarray) -> float:
        """The objective per bit."""
        n, r = self.shape
        return self.objective(codes.astype(self.dtype) / n**0.5)[0] / r


def _ours(problem: Problem) -> np.ndarray:
    return solve(problem.objective, *problem.shape, random_state=problem.seed).codes


def _published(problem: Problem) -> np.ndarray:
    def printed(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem.objective(x)
        return problem.printed_norm * value, problem.printed_norm * gradient

    return _algorithm_1(replace(problem, objective=printed))


def _algorithm_1(problem: Problem) -> np.ndarray:
    deadline = Deadline(problem.max_seconds)
    start = problem.start("random")
    return mgbo(problem.objective, start, callback=lambda *_: bool(deadline)).codes


def _alternating(problem: Problem, weight: float) -> np.ndarray:
    def concave(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = problem.objective(x)
        return value - problem.convexity * np.vdot(x, x), gradient - 2 * problem.convexity * x

    rng = np.random.default_rng(problem.seed)
    return alternating_maximization(concave, problem.eigenvectors(), rng, weight)


def _dplm(problem: Problem, start: str, weight: float, damping: float) -> np.ndarray:
    return dplm(problem.objective, sign(problem.start(start)), weight, damping)


def _penalty_method(method: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def run(problem: Problem, start: str, weight: float) -> np.ndarray:
        return method(
            problem.objective, sign(problem.start(start)), weight, Deadline(problem.max_seconds)
        )

    return run


def _lagrangian(problem: Problem, start: str, rho: float) -> np.ndarray:
    weight = rho * problem.shape[0] ** -0.5  # The gradient's entries shrink at this rate too.
    deadline = Deadline(problem.max_seconds)
    return sign(augmented_lagrangian(problem.objective, problem.start(start), weight, deadline))


STARTS = ("random", "relaxed")
WEIGHTS = (1, 10, 100, 1000)
# While the best value is at an edge of its grid, one this many times further out joins the grid.
WIDENING, MAX_WIDENINGS = 4, 6
SOLVERS: dict[str, tuple[Callable[..., np.ndarray], dict[str, tuple[Any, ...]]]] = {
    OURS: (_ours, {}),
    PUBLISHED: (_published, {}),
    UNIT_NORM: (_algorithm_1, {}),
    "Relaxation": (lambda problem: relaxation(problem.eigenvectors()), {}),
    "Alt. max.": (_alternating, {"weight": (0.1, 1, 10)}),
    "ABMO": (_penalty_method(abmo), {"start": STARTS, "weight": WEIGHTS}),
    "DPLM": (_dplm, {"start": STARTS, "weight": (0.1, 1, 3), "damping": (0.25, 1, 2.2)}),
    "DCSH": (_penalty_method(dcsh), {"start": STARTS, "weight": WEIGHTS}),
    "Aug. Lagrangian": (_lagrangian, {"start": STARTS, "rho": (3, 30, 300)}),
}


def tune(name: str, pilot: Problem, rank: Callable[[np.ndarray], Any]) -> dict[str, Any]:
    """The settings whose codes for the pilot rank lowest, from a grid that widens as it must."""
    solver, first_grid = SOLVERS[name]
    if not first_grid:
        return {}
    grid = {key: list(values) for key, values in first_grid.items()}

    @cache
    def rank_of(values: tuple[Any, ...]) -> Any:
        return rank(solver(pilot, **dict(zip(grid, values, strict=True))))

    best = min(itertools.product(*grid.values()), key=rank_of)
    for _ in range(MAX_WIDENINGS):
        trials = [best]  # First, so that it wins a tie.
        for place, values in enumerate(grid.values()):
            if not isinstance(best[place], str) and best[place] in (min(values), max(values)):
                values.append(best[place] * WIDENING ** (1 if best[place] == max(values) else -1))
                trials.append((*best[:place], values[-1], *best[place + 1 :]))
        best = min(trials, key=rank_of)
    return dict(zip(grid, best, strict=True))
