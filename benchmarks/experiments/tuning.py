"""A map of MAP and of the objective over rho and gamma, on 10,000 MNIST rows at 32 bits."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import Options, Row, progress
from benchmarks.harness.scoring import fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing

RHOS, GAMMAS = (0.01, 0.1, 1, 10, 100), (0.002, 0.02, 0.2, 2)


def measure(options: Options) -> Iterator[Row]:
    data = options.split("MNIST", max_rows=11_000)
    grid = product(RHOS[2:4], GAMMAS[1:3]) if options.quick else product(RHOS, GAMMAS)
    for estimator, (rho, gamma) in progress(
        product([SpectralHashing, SupervisedDiscreteHashing], grid)
    ):
        scores = fit_and_score(estimator(rho=rho, gamma=gamma, random_state=0), data)
        yield {"estimator": estimator.__name__, "rho": rho, "gamma": gamma} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    figure = Figure((10, 6), layout="constrained")
    panels = [
        ("map", "MAP, higher is better", "viridis"),
        ("objective", "objective, lower is better", "viridis_r"),
    ]
    for axes, (name, rows) in zip(figure.subplots(2, 2), frame.groupby("estimator"), strict=True):
        for ax, (column, title, colors) in zip(axes, panels, strict=True):
            table = rows.pivot(index="gamma", columns="rho", values=column)
            ax.imshow(table, cmap=colors, aspect="auto", origin="lower")
            ax.set_xticks(range(table.shape[1]), [f"{rho:g}" for rho in table.columns])
            ax.set_yticks(range(table.shape[0]), [f"{gamma:g}" for gamma in table.index])
            ax.set(xlabel="rho", ylabel="gamma")
            ax.set_title(f"{name}: {title}", fontsize=10)
            for y, x in product(*map(range, table.shape)):
                box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 2}
                ax.text(x, y, f"{table.iat[y, x]:.3f}", ha="center", va="center", bbox=box)
    figure.savefig(figures / "rho-gamma.png", dpi=90)
    return {}
