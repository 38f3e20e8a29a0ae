"""What rho and gamma trade without the repair: MAP, objective, violation and time."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.experiments.paper.problems import paper_matrix
from benchmarks.harness import Options, Row, pivot, progress
from benchmarks.harness.scoring import fit_and_score, style, violations
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.optimize import Quadratic, solve

RHOS, GAMMAS = (0.01, 0.1, 1, 10, 100), (0.002, 0.02, 0.2, 2)
PAPER_RHOS = 0.1, 0.3, 1, 3, 10, 30, 100
SETTINGS = {
    "as published": {"init": "random", "continuation": False, "max_iter": 1000},
    "solve": {},
}
PANELS = {
    "unseen": "MAP",
    "objective": "Objective",
    "orthogonality": "Violation",
    "seconds": "Seconds",
}


def measure(options: Options) -> Iterator[Row]:
    data = options.split("MNIST", max_rows=13_750, unseen=True)
    grid = product(RHOS[2:4], GAMMAS[1:3]) if options.quick else product(RHOS, GAMMAS)
    for estimator, (rho, gamma) in progress(
        product([SpectralHashing, SupervisedDiscreteHashing], grid)
    ):
        scores = fit_and_score(estimator(rho=rho, gamma=gamma, repair=False, random_state=0), data)
        yield {"estimator": estimator.__name__, "rho": rho, "gamma": gamma} | scores
    for seed, rho, (name, settings) in progress(
        product(options.seeds, PAPER_RHOS, SETTINGS.items())
    ):
        objective = Quadratic(paper_matrix(500, seed))
        result = solve(objective, 500, 16, rho=rho, repair=False, random_state=seed, **settings)
        yield {"solver": name, "rho": rho, "objective": result.objective / 16} | violations(
            result.codes
        )


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    figure = Figure((12, 6), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(2, 4), frame.groupby("estimator"), strict=True):
        for ax, (column, label) in zip(axes, PANELS.items(), strict=True):
            for number, (gamma, line) in enumerate(rows.groupby("gamma")):
                ax.plot(line.rho, line[column], label=f"gamma = {gamma:g}", **style(number))
            scale = "log" if column == "orthogonality" else "linear"
            ax.set(xlabel="rho", ylabel=label, xscale="log", yscale=scale)
            ax.set_title(name, fontsize=10)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(figures / "rho-gamma.png", dpi=90)
    paper = frame[frame.solver.notna()]
    parts = [("violation", "{orthogonality:,.0f}"), ("objective", "{objective:.3f}")]
    tables = [pivot(paper, "rho", "solver", cell).add_suffix(f": {name}") for name, cell in parts]
    return {"violation by rho": pd.concat(tables, axis=1).sort_index(axis=1).rename_axis("rho")}
