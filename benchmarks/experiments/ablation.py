"""What each part buys: the hashing estimators, with one thing changed at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mgbo_hash
from benchmarks.harness import Options, Row, cells, listing, pivot
from benchmarks.harness.scoring import DATA_SETS, UNSEEN_MAP, VIOLATIONS, fit_and_score

PAPER_RHO = 10
PUBLISHED = {"init": "random", "continuation": False, "repair": False}
NOISE = PUBLISHED | {"max_iter": 1}
SOLVER_VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "no repair": {"repair": False},
    "random start": {"init": "random"},
    "no continuation": {"continuation": False, "max_iter": 100},
    "as published": PUBLISHED | {"max_iter": 100},
    "noise codes": NOISE,
}
VARIANTS = SOLVER_VARIANTS | {
    "diffusion=32": {"diffusion": 32},
    "diffusion=0": {"diffusion": 0},
    "diffusion=2": {"diffusion": 2},
    "diffusion=2, noise codes": NOISE | {"diffusion": 2},
    "no prototypes": {"targets": "codes"},
    "the paper's whole model": PUBLISHED
    | {"max_iter": 100, "targets": "codes", "hash_function": "linear"},
}
VARIANTS_ON_FEW_CLASSES = {
    "SpectralHashing": [*SOLVER_VARIANTS, "diffusion=32", "diffusion=0"],
    "SupervisedDiscreteHashing": [*SOLVER_VARIANTS, "no prototypes", "the paper's whole model"],
}
VARIANTS_ON_MANY_CLUSTERS = ["defaults", "noise codes", "diffusion=2", "diffusion=2, noise codes"]
MANY_CLUSTERS = ("BANKING77", "HWU64", "both intent sets", "noisy clusters")


def run_cell(
    options: Options, estimator: str, data: str, bits: int, variant: str, seed: int
) -> Iterator[Row]:
    split = options.split(data, seed, unseen=True)
    hasher = getattr(mgbo_hash, estimator)(bits, random_state=seed, **VARIANTS[variant])
    if estimator == "SupervisedDiscreteHashing" and PUBLISHED.items() <= VARIANTS[variant].items():
        # The paper's rho is in the units of its objective, whose norm is the largest class's size.
        # Without labels that norm is 1, so the two rhos agree.
        hasher.set_params(rho=PAPER_RHO / np.bincount(split.y).max())
    yield fit_and_score(hasher, split)


def measure(options: Options) -> Iterator[Row]:
    grid = []
    for estimator, variants in VARIANTS_ON_FEW_CLASSES.items():
        grid += cells(
            estimator=[estimator], data=DATA_SETS, bits=[64], variant=variants, seed=options.seeds
        )
    grid += cells(
        estimator=["SpectralHashing"],
        data=MANY_CLUSTERS,
        bits=[32, 64],
        variant=VARIANTS_ON_MANY_CLUSTERS,
        seed=options.seeds,
    )
    return options.in_parallel(run_cell, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    has_many = frame.data.isin(MANY_CLUSTERS)
    columns = {"MAP": UNSEEN_MAP, "objective": "{objective:.3f}", "violations": VIOLATIONS}
    tables = {
        f"ablation, {name}": listing(rows, ["data", "variant"], columns)
        for name, rows in frame[~has_many].groupby("estimator", sort=False)
    }
    tables["many clusters"] = pivot(frame[has_many], ["data", "bits"], "variant", UNSEEN_MAP)
    return tables
