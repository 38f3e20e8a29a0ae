"""What each part buys: the estimators at 64 bits, with one thing changed at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.harness import Options, Row, pivot, progress, run
from benchmarks.scoring import DATA_SETS, fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.estimators import base
from mgbo_hash.optimize import LowRank, Result, solve, solver


def random_start(objective: LowRank, n: int, r: int, **settings: Any) -> Result:
    x0 = np.random.default_rng(0).standard_normal((n, r), dtype=np.float32)
    return solve(objective, n, r, x0=x0, **settings)


def fixed_rho(inner: Callable[..., Result]) -> Callable[..., Result]:
    return mock.patch.object(solver, "RHO_SCHEDULE", [1.0])(inner)


def random_codewords(objective: LowRank, n: int, r: int, **settings: Any) -> Result:
    """One random code for each class, in place of the solver's."""
    codewords = np.random.default_rng(0).choice(np.int8([-1, 1]), (objective.F.shape[1], r))
    codes = codewords[objective.F.indices]
    result = solve(objective, n, r, **settings | {"repair": False, "tol": 1e9})
    return replace(result, codes=codes, objective=objective(codes / n**0.5)[0])


SOLVER_PARTS = {
    "defaults": (solve, {}),
    "no repair": (solve, {"repair": False}),
    "fixed rho": (fixed_rho(solve), {}),
    "random start": (random_start, {}),
    "random start, fixed rho, no repair": (fixed_rho(random_start), {"repair": False}),
}
VARIANTS = {
    SpectralHashing: SOLVER_PARTS | {"no diffusion": (solve, {"diffusion": 0})},
    SupervisedDiscreteHashing: SOLVER_PARTS
    | {
        "no prototypes": (solve, {"targets": "codes"}),
        "random class codewords": (random_codewords, {}),
    },
}


def measure(options: Options) -> Iterator[Row]:
    for name in DATA_SETS:
        data = options.split(name)
        for estimator, variants in VARIANTS.items():
            for variant, (stand_in, parameters) in progress(variants.items()):
                with mock.patch.object(base, "solve", stand_in):
                    scores = fit_and_score(estimator(64, random_state=0, **parameters), data)
                yield {"data": name, "estimator": estimator.__name__, "variant": variant} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    cell = "{map:.3f}; {objective:.3f}; {balance:,.0f} / {orthogonality:,.0f}"
    return {
        f"ablation, {name}": pivot(rows, "variant", "data", cell)
        for name, rows in frame.groupby("estimator", sort=False)
    }


if __name__ == "__main__":
    run("ablation", measure, report)
