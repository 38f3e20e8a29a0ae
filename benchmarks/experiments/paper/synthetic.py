"""The paper's two large synthetic tables: by rows, and by bits."""

from collections.abc import Iterator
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
    settings = {name: most_feasible(name, pilot) for name in progress(SOLVERS)}
    for n, r in progress(cells[:3] if options.quick else cells):
        problem = paper_problem(n, r, 0, MAX_SECONDS)
        for name, chosen in settings.items():
            yield {"method": name, "n": n, "r": r, "settings": chosen} | attempt(
                name, problem, chosen
            )


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    tables = {}
    for name in TABLES:
        paper = published(name)
        ours = paper[["n", "r"]].drop_duplicates().merge(frame)
        cell = "{balance:,.0f} / {orthogonality:,.0f}<br>"
        tables[name] = pivot(ours, ["n", "r"], "method", cell + "{objective:.3f}; {seconds:.2f} s")
        tables[f"{name}, published"] = pivot(paper, ["n", "r"], "method", cell + "{seconds:.2f} s")
    return tables
