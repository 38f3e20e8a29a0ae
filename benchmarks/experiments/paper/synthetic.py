"""The paper's two large synthetic tables: by rows, and by bits."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks.baselines.solvers import SOLVERS
from benchmarks.experiments.paper.problems import attempt, most_feasible, paper_problem, published
from benchmarks.harness import Options, Row, pivot, progress

TABLES = ("by rows", "by bits")
MAX_SECONDS = 10


def measure(options: Options) -> Iterator[Row]:
    cells = sorted({(row.n, row.r) for table in TABLES for row in published(table).itertuples()})
    pilot = paper_problem(200 if options.quick else 1000, 32, seed=1)
    settings = cache(partial(most_feasible, pilot=pilot))

    def run(name: str, n: int, r: int) -> Iterator[Row]:
        problem = paper_problem(n, r, 0, MAX_SECONDS)
        yield {"settings": settings(name)} | attempt(name, problem, settings(name))

    for (n, r), name in progress(product(cells[:3] if options.quick else cells, SOLVERS)):
        yield from options.rows({"method": name, "n": n, "r": r}, partial(run, name, n, r))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    paper = pd.concat(map(published, TABLES)).drop_duplicates(["n", "r", "method"])
    frame, violation = (
        frame.sort_values(["r", "n"], kind="stable"),
        "{balance:,.0f} / {orthogonality:,.0f}",
    )
    beside = pd.concat([frame, paper[paper.method == "paper: MGBO"]])
    ours = beside[
        (beside.r == 32) & beside.n.isin([1000, 5000, 10_000]) & beside.method.str.contains("MGBO")
    ]
    return {
        "headline violations": pd.concat(
            [
                pivot(ours, "n", "method", violation),
                pivot(ours.dropna(subset="objective"), "n", "method", "{objective:.3f}").add_suffix(
                    ": objective"
                ),
            ],
            axis=1,
        ).rename_axis("rows"),
        "large, violations": pivot(beside, ["n", "r"], "method", violation),
        "large, objective": pivot(frame, ["n", "r"], "method", "{objective:.3f}"),
        "large, published": pivot(paper, ["n", "r"], "method", violation),
    }
