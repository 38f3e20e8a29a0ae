"""What each part buys: the hashing estimators, with one thing changed at a time."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import Options, Row, listing, pivot, progress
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

MANY_CLUSTERS = ("BANKING77", "HWU64", "both intent sets", "noisy clusters")
CLUSTER_VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "noise codes": SOLVER_PARTS["noise codes"],
    "diffusion=2": {"diffusion": 2},
    "diffusion=2, noise codes": SOLVER_PARTS["noise codes"] | {"diffusion": 2},
}


def measure(options: Options) -> Iterator[Row]:
    yield from few_classes(options)
    yield from many_clusters(options)


def few_classes(options: Options) -> Iterator[Row]:
    for name in DATA_SETS:
        data = options.split(name, unseen=True)
        for estimator, variants in VARIANTS.items():
            for variant, parameters in progress(variants.items()):
                scores = fit_and_score(estimator(64, random_state=0, **parameters), data)
                yield {"data": name, "estimator": estimator.__name__, "variant": variant} | scores


def many_clusters(options: Options) -> Iterator[Row]:
    for name, n_bits, seed in progress(product(MANY_CLUSTERS, (32, 64), options.seeds)):
        data = options.split(name, seed, unseen=True)
        for variant, parameters in CLUSTER_VARIANTS.items():
            hasher = SpectralHashing(n_bits, random_state=seed, **parameters)
            cell = {"data": name, "bits": n_bits, "seed": seed, "variant": variant}
            yield cell | fit_and_score(hasher, data)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    tables = {
        f"ablation, {name}": listing(rows, ["data", "variant"], FIT_COLUMNS)
        for name, rows in frame.groupby("estimator", sort=False)
    }
    clusters = frame[frame.data.isin(MANY_CLUSTERS)].astype({"bits": int})
    cell = "{unseen:.3f} ± {unseen_sd:.3f}"
    tables["many clusters"] = pivot(clusters, ["data", "bits"], "variant", cell)
    return tables
