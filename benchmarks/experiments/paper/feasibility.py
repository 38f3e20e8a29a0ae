"""The paper's feasibility table, and how often `solve` finds the true optimum of a tiny problem."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.baselines.solvers import OWN_SOLVERS, SOLVERS
from benchmarks.experiments.paper.problems import (
    attempt,
    most_feasible,
    paper_matrix,
    paper_problem,
    published,
)
from benchmarks.harness import Options, Row, listing, pivot
from mgbo_hash.optimize import Quadratic, solve

SIZES = [(2**a, r) for a in range(2, 8) for r in (a, 2 * a, 2 * a + 1) if r < 2**a]


def n_instances(options: Options) -> int:
    return 3 if options.quick else 100


def count_violations(options: Options, method: str, n: int, r: int) -> Iterator[Row]:
    """The instances that break each constraint, and the mean objective."""
    problems = [paper_problem(n, r, seed) for seed in range(n_instances(options))]
    settings = most_feasible(method, problems[0])
    runs = pd.DataFrame([attempt(method, problem, settings) for problem in problems])
    counts = (runs[["balance", "orthogonality"]] > 0).sum().to_dict()
    yield {"settings": settings, "objective": runs.objective.mean()} | counts


def count_optima(options: Options, method: str, n: int, r: int) -> Iterator[Row]:
    # Among 100 instances, chance alone would move the count by five.
    found = [finds_optimum(seed, n, r) for seed in range(10 * n_instances(options))]
    yield {"instances": len(found), "optimal": sum(found)}


def measure(options: Options) -> Iterator[Row]:
    sizes = SIZES[:4] if options.quick else SIZES
    grid = [{"method": method, "n": n, "r": r} for n, r in sizes for method in SOLVERS]
    yield from options.in_parallel(
        count_violations, grid, is_baseline=lambda cell: cell["method"] not in OWN_SOLVERS
    )
    yield from options.in_parallel(count_optima, [{"method": "optimum", "n": 8, "r": 3}])


def finds_optimum(seed: int, n: int = 8, r: int = 3) -> bool:
    """Whether `solve` matches the best of all feasible codes."""
    A, _ = paper_matrix(n, seed)
    columns = np.array(
        [c for c in itertools.product([-1, 1], repeat=n) if sum(c) == 0 and c[0] == 1]
    )
    costs, overlaps = np.einsum("ij,jk,ik->i", columns, A, columns) / n, columns @ columns.T
    best = min(
        costs[list(chosen)].sum()
        for chosen in itertools.combinations(range(len(columns)), r)
        if not any(overlaps[pair] for pair in itertools.combinations(chosen, 2))
    )
    return bool(abs(solve(Quadratic(A), n, r, random_state=seed).objective - best) < 1e-9)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    is_optimum = frame.method == "optimum"
    counts, paper = "{balance:.0f} / {orthogonality:.0f}", published("feasibility")
    beside = pd.concat([frame[~is_optimum], paper[paper.method == "paper: MGBO"]])
    return {
        "feasibility": pivot(beside, ["n", "r"], "method", counts),
        "feasibility, objective": pivot(
            frame[~is_optimum], ["n", "r"], "method", "{objective:.2f}"
        ),
        "feasibility, published": pivot(paper, ["n", "r"], "method", counts),
        "optimum": listing(
            frame[is_optimum],
            ["n", "r"],
            {"instances": "{instances:.0f}", "true optimum found": "{optimal:.0f}"},
        ),
    }
