"""The paper's feasibility table, and how often `solve` finds the true optimum of a tiny problem."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.baselines.solvers import SOLVERS
from benchmarks.experiments.paper.problems import (
    attempt,
    most_feasible,
    paper_matrix,
    paper_problem,
    published,
)
from benchmarks.harness import Options, Row, listing, pivot
from mgbo_hash.optimize import Quadratic, solve

CELLS = [(2**a, r) for a in range(2, 8) for r in (a, 2 * a, 2 * a + 1) if r < 2**a]


def measure(options: Options) -> Iterator[Row]:
    cells, n_instances = (CELLS[:4], 3) if options.quick else (CELLS, 100)
    jobs = (delayed(count_violations)(options, n, r, n_instances) for n, r in cells)
    for rows in tqdm(Parallel(-1, return_as="generator")(jobs), total=len(cells), leave=False):
        yield from rows
    # Among 100 instances, chance alone would move the count by five.
    found = [finds_optimum(seed) for seed in range(10 * n_instances)]
    yield {"method": "optimum", "n": 8, "r": 3, "instances": len(found), "optimal": sum(found)}


def count_violations(options: Options, n: int, r: int, n_instances: int) -> list[Row]:
    """For each solver: the instances that break each constraint; the mean objective."""
    problems = [paper_problem(n, r, seed) for seed in range(n_instances)]

    def run(name: str) -> Iterator[Row]:
        settings = most_feasible(name, problems[0])
        runs = pd.DataFrame([attempt(name, problem, settings) for problem in problems])
        counts = (runs[["balance", "orthogonality"]] > 0).sum().to_dict()
        yield {"settings": settings} | runs.mean().to_dict() | counts

    return [
        row
        for name in SOLVERS
        for row in options.rows({"method": name, "n": n, "r": r}, partial(run, name))
    ]


def finds_optimum(seed: int, n: int = 8, r: int = 3) -> bool:
    """Whether `solve` matches the best of all feasible codes."""
    A = paper_matrix(n, seed)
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
