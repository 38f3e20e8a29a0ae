"""Both hashing estimators with their defaults, on all of MNIST."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import mgbo_hash
from benchmarks.harness import Options, Row, cells, listing, pivot
from benchmarks.harness.scoring import MAP, UNSEEN_MAP, VIOLATIONS, fit_and_score

ESTIMATORS = ("SupervisedDiscreteHashing", "SpectralHashing")


def run_cell(options: Options, estimator: str, bits: int, seed: int) -> Iterator[Row]:
    hasher = getattr(mgbo_hash, estimator)(bits, random_state=seed)
    yield fit_and_score(hasher, options.split("MNIST", seed, unseen=True))


def measure(options: Options) -> Iterator[Row]:
    lengths = [16, 32] if options.quick else [16, 32, 64, 128]
    grid = cells(estimator=ESTIMATORS, bits=lengths, seed=options.seeds)
    return options.in_parallel(run_cell, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    details = {
        "MAP": UNSEEN_MAP,
        "MAP in the training rows": MAP,
        "objective": "{objective:.3f}",
        "violations of the training codes": VIOLATIONS,
        "violations after `transform`": "{encoded_balance:,.0f} / {encoded_orthogonality:,.0f}",
    }
    return {
        "headline MAP": pivot(frame, "estimator", "bits", "{unseen:.3f}"),
        "headline details": listing(frame, ["estimator", "bits"], details),
    }
