"""The paper's two large synthetic tables: by rows, and by bits."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.baselines.solvers import OWN_SOLVERS, SOLVERS
from benchmarks.experiments.paper.problems import attempt, most_feasible, paper_problem, published
from benchmarks.harness import Options, Row, cells, listing, pivot
from benchmarks.harness.scoring import VIOLATIONS

TABLES = ("by rows", "by bits")
MAX_SECONDS = 10


def tuned(options: Options, method: str) -> Iterator[Row]:
    pilot = paper_problem(200 if options.quick else 1000, 32, seed=1)
    yield {"settings": most_feasible(method, pilot)}


def run_cell(
    options: Options, method: str, settings: Row, n: int, r: int, seed: int
) -> Iterator[Row]:
    """All seeds share one instance, and differ in the solver's start."""
    problem = replace(paper_problem(n, r, 0, MAX_SECONDS), seed=seed)
    yield attempt(method, problem, settings)


def measure(options: Options) -> Iterator[Row]:
    sizes = sorted({(row.n, row.r) for table in TABLES for row in published(table).itertuples()})
    solvers = list(options.in_parallel(tuned, cells(method=SOLVERS)))
    grid = [
        solver | {"n": n, "r": r, "seed": seed}
        for n, r in (sizes[:3] if options.quick else sizes)
        for solver in solvers
        for seed in (options.seeds if solver["method"] in OWN_SOLVERS else [0])
    ]
    return options.in_parallel(run_cell, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    paper = pd.concat(map(published, TABLES)).drop_duplicates(["n", "r", "method"])
    frame = frame.sort_values(["r", "n"], kind="stable")
    beside = pd.concat([frame, paper[paper.method == "paper: MGBO"]])
    one_size = frame[(frame.r == 32) & (frame.n == frame.n[frame.n <= 5000].max())]
    columns = {"violations": VIOLATIONS, "objective": "{objective:.3f}", "seconds": "{seconds:.1f}"}
    return {
        "large, one size": listing(one_size, "method", columns),
        "large, violations": pivot(beside, ["n", "r"], "method", VIOLATIONS),
        "large, objective": pivot(frame, ["n", "r"], "method", "{objective:.3f}"),
        "large, published": pivot(paper, ["n", "r"], "method", VIOLATIONS),
    }
