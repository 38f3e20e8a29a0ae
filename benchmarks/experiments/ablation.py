"""What each part buys: the hashing estimators, with one thing changed at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import Options, Row, listing, progress
from benchmarks.harness.scoring import DATA_SETS, FIT_COLUMNS, fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing

PUBLISHED = {"init": "random", "continuation": False, "repair": False}
SOLVER_PARTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "no repair": {"repair": False},
    "random start": {"init": "random"},
    "no continuation": {"continuation": False, "max_iter": 100},
    "as published": PUBLISHED | {"max_iter": 100},
    "noise codes": PUBLISHED | {"max_iter": 1},
}
VARIANTS = {
    SpectralHashing: SOLVER_PARTS
    | {"diffusion=32": {"diffusion": 32}, "diffusion=0": {"diffusion": 0}},
    SupervisedDiscreteHashing: SOLVER_PARTS | {"no prototypes": {"targets": "codes"}},
}


def measure(options: Options) -> Iterator[Row]:
    for name in DATA_SETS:
        data = options.split(name, unseen=True)
        for estimator, variants in VARIANTS.items():
            for variant, parameters in progress(variants.items()):
                scores = fit_and_score(estimator(64, random_state=0, **parameters), data)
                yield {"data": name, "estimator": estimator.__name__, "variant": variant} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    return {
        f"ablation, {name}": listing(rows, ["data", "variant"], FIT_COLUMNS)
        for name, rows in frame.groupby("estimator", sort=False)
    }
