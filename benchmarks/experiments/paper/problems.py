"""The paper's synthetic problem, and how a solver is tuned and scored on it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator

from benchmarks.baselines.relaxed import leading_eigenvectors, relaxation
from benchmarks.baselines.solvers import SOLVERS, Problem, tune
from benchmarks.harness import Row, timed
from benchmarks.harness.scoring import violations
from mgbo_hash.metrics import constraint_violation
from mgbo_hash.optimize import Quadratic

N_COLUMNS = 500


def paper_matrix(n: int, seed: int) -> tuple[np.ndarray | LinearOperator, float]:
    """``A = I - Z diag(Z'e) Z'`` for a Gaussian Z, divided by its spectral norm; and that norm.

    Past 1,000 rows it stays in factors, which makes every method quicker alike.
    """
    Z = np.random.default_rng(seed).normal(size=(n, N_COLUMNS))
    weighted = Z * Z.sum(axis=0)
    if n <= 2 * N_COLUMNS:
        A = np.eye(n) - weighted @ Z.T
        norm = np.abs(np.linalg.eigvalsh(A)).max()
        return (A + A.T) / (2 * norm), norm
    norm = np.abs(1 - np.linalg.eigvals(Z.T @ weighted)).max()

    def multiply(x: np.ndarray) -> np.ndarray:
        return (x - weighted @ (Z.T @ x)) / norm

    return LinearOperator((n, n), matvec=multiply, matmat=multiply, dtype=np.float64), norm


def paper_problem(n: int, r: int, seed: int, max_seconds: float = np.inf) -> Problem:
    """The paper's unsupervised problem on a random matrix."""
    A, norm = paper_matrix(n, seed)
    rng = np.random.default_rng(seed)
    return Problem(
        Quadratic(A),
        lambda: leading_eigenvectors(-A, r, rng),
        (n, r),
        seed,
        max_seconds=max_seconds,
        convexity=1.0,
        printed_norm=norm,
    )


def most_feasible(name: str, pilot: Problem) -> dict[str, Any]:
    """A solver's settings with the least violation, of those that keep half of Relaxation's gain.

    Without that condition, the best setting would ignore the objective.
    """
    enough = pilot.value(relaxation(pilot.eigenvectors())) / 2
    return tune(
        name, pilot, lambda codes: (pilot.value(codes) > enough, sum(constraint_violation(codes)))
    )


def attempt(name: str, problem: Problem, settings: dict[str, Any]) -> Row:
    """Run one solver on one problem."""
    codes, seconds = timed(lambda: SOLVERS[name][0](problem, **settings))
    return {"objective": problem.value(codes), "seconds": seconds} | violations(codes)


def published(table: str) -> pd.DataFrame:
    """The figures of one of the paper's tables: "feasibility", "by rows" or "by bits".

    In "by bits" the paper swaps the two violations at n = 1,000; they are put right here.
    """
    frame = pd.read_csv(Path(__file__).with_name("published.csv"))
    return frame[frame.table == table].assign(method=lambda rows: "paper: " + rows.method)
