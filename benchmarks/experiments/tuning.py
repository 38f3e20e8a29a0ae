"""What rho and gamma trade without the repair: MAP, objective, violation and iterations."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import mgbo_hash
from benchmarks.experiments.paper.problems import paper_matrix
from benchmarks.harness import Options, Row, cells, pivot
from benchmarks.harness.scoring import fit_and_score, style, violations
from mgbo_hash.optimize import Quadratic, solve

ESTIMATORS = ("SpectralHashing", "SupervisedDiscreteHashing")
RHOS = (0.01, 0.1, 1, 10, 100)
GAMMAS = (0.002, 0.02, 0.2, 2)
# At unit norm. The paper's own rho of 10 is about the first of these.
RANDOM_PROBLEM_RHOS = (0.0002, 0.01, 0.1, 1, 3, 10, 30, 100)
SOLVERS = {
    "Algorithm 1": {"init": "random", "continuation": False, "max_iter": 1000},
    "solve": {},
}
PANELS = {
    "unseen": "MAP",
    "objective": "Objective",
    "orthogonality": "Violation",
    "iterations": "Iterations",
}


def on_mnist(
    options: Options, estimator: str, rho: float, gamma: float, seed: int
) -> Iterator[Row]:
    hasher = getattr(mgbo_hash, estimator)(rho=rho, gamma=gamma, repair=False, random_state=seed)
    yield fit_and_score(hasher, options.split("MNIST", seed, max_rows=13_750, unseen=True))


def on_a_random_problem(options: Options, rho: float, solver: str, seed: int) -> Iterator[Row]:
    A, _ = paper_matrix(500, seed)
    objective = Quadratic(A)
    result = solve(objective, 500, 16, rho=rho, repair=False, random_state=seed, **SOLVERS[solver])
    yield {"objective": result.objective / 16} | violations(result.codes)


def measure(options: Options) -> Iterator[Row]:
    rhos, gammas = (RHOS[2:4], GAMMAS[1:3]) if options.quick else (RHOS, GAMMAS)
    grid = cells(estimator=ESTIMATORS, rho=rhos, gamma=gammas, seed=options.seeds)
    yield from options.in_parallel(on_mnist, grid)
    grid = cells(rho=RANDOM_PROBLEM_RHOS, solver=SOLVERS, seed=options.seeds)
    yield from options.in_parallel(on_a_random_problem, grid)


def draw(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure((12, 6), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(2, 4), frame.groupby("estimator"), strict=True):
        for ax, (column, label) in zip(axes, PANELS.items(), strict=True):
            for number, (gamma, own) in enumerate(rows.groupby("gamma")):
                means = own.groupby("rho")[column].mean()
                ax.plot(means.index, means, label=f"gamma = {gamma:g}", **style(number))
            scale = "log" if column == "orthogonality" else "linear"
            ax.set(xlabel="rho", ylabel=label, xscale="log", yscale=scale)
            ax.set_title(name, fontsize=10)
        axes[0].set_ylim(0.5, 1)  # A tighter scale would make noise look like an effect.
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    draw(frame, figures / "rho-gamma.png")
    paper = frame[frame.solver.notna()]
    parts = [("violation", "{orthogonality:,.0f}"), ("objective", "{objective:.3f}")]
    tables = [pivot(paper, "rho", "solver", cell).add_suffix(f": {name}") for name, cell in parts]
    return {"violation by rho": pd.concat(tables, axis=1).sort_index(axis=1).rename_axis("rho")}
