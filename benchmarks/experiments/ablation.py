"""What each part buys: the hashing estimators, with one thing changed at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.harness import Options, Row, pivot, progress
from benchmarks.harness.scoring import DATA_SETS, MAP, fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.estimators import base
from mgbo_hash.optimize import LowRank, Result, momentum, solve, solver


def random_start(objective: LowRank, n: int, r: int, **settings: Any) -> Result:
    x0 = np.random.default_rng(0).standard_normal((n, r), dtype=np.float32)
    return solve(objective, n, r, **settings | {"x0": x0})


def patched(
    inner: Callable[..., Result], module: Any, name: str, value: Any
) -> Callable[..., Result]:
    def run(*arguments: Any, **settings: Any) -> Result:
        with mock.patch.object(module, name, value):
            return inner(*arguments, **settings)

    return run


def no_momentum(inner: Callable[..., Result]) -> Callable[..., Result]:
    return patched(inner, momentum, "MIN_ROWS", np.inf)


def fixed_rho(inner: Callable[..., Result]) -> Callable[..., Result]:
    """Algorithm 1 at the final rho from the first step, as published."""
    return patched(no_momentum(inner), solver, "RHO_SCHEDULE", [1.0])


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
    "no momentum": (no_momentum(solve), {}),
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
DIFFUSIONS = ("auto", 0, 8, 16, 32, 64)


def diffusion(options: Options) -> Iterator[Row]:
    for name, seed in product(("MNIST", "BANKING77"), options.seeds):
        data = options.split(name, seed)
        for steps in progress(DIFFUSIONS):
            hasher = SpectralHashing(32, diffusion=steps, random_state=seed)
            cell = {"data": name, "diffusion": str(steps), "seed": seed}
            yield cell | fit_and_score(hasher, data)


def measure(options: Options) -> Iterator[Row]:
    for name in DATA_SETS:
        data = options.split(name)
        for estimator, variants in VARIANTS.items():
            for variant, (stand_in, parameters) in progress(variants.items()):
                with mock.patch.object(base, "solve", stand_in):
                    scores = fit_and_score(estimator(64, random_state=0, **parameters), data)
                yield {"data": name, "estimator": estimator.__name__, "variant": variant} | scores
    yield from diffusion(options)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    cell = "{map:.3f}; {objective:.3f}; {balance:,.0f} / {orthogonality:,.0f}; {seconds:.1f} s"
    return {
        f"ablation, {name}": pivot(rows, "variant", "data", cell)
        for name, rows in frame.groupby("estimator", sort=False)
    } | {"diffusion": pivot(frame, "data", "diffusion", MAP)}
