"""Exact feasibility: where the birthday search reaches it, and what it costs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.data import Split
from benchmarks.experiments.paper.problems import paper_matrix
from benchmarks.harness import Options, Row, listing, progress, timed
from benchmarks.harness.scoring import violations
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.optimize import Quadratic, solve
from mgbo_hash.optimize.rounding import repair

PAPER = "the paper's"
HASHERS = {"MNIST, spectral": SpectralHashing, "MNIST, supervised": SupervisedDiscreteHashing}
SIZES = [(1000, 32, True), (2000, 32, True), (5000, 32, True), (5001, 32, True), (69_000, 32, True)]
LONG = [(16_000, 40, True), (69_000, 48, "exact"), (69_000, 64, "exact")]
CELLS = [(PAPER, 500, 32, "exact"), *((PAPER, n, 32, True) for n in (1000, 2000, 5000, 10_000))]
CELLS += [(name, *size) for name in HASHERS for size in SIZES + LONG]


def attempt(data: Split, name: str, n: int, r: int, **settings: Any) -> Row:
    """The violations, the objective for each bit at unit norm, and the time of a whole fit."""
    if name == PAPER:
        objective = Quadratic(paper_matrix(n, settings["random_state"]))
        result, seconds = timed(lambda: solve(objective, n, r, **settings))
        return violations(result.codes) | {"objective": result.objective / r, "seconds": seconds}
    hasher, seconds = timed(HASHERS[name](r, **settings).fit, data.X[:n], data.y[:n])
    return violations(hasher.training_codes_) | {
        "objective": hasher.objective_ - 1,
        "seconds": seconds,
    }


def measure(options: Options) -> Iterator[Row]:
    for name, n, r, mode in progress(CELLS[:2] if options.quick else CELLS):
        for seed in options.seeds[: 3 if n < 10_000 else 1]:
            data = options.split("MNIST", seed)
            row = attempt(data, name, n, r, repair=mode, random_state=seed)
            with mock.patch.object(repair, "MAX_CHEAP_BITS", 0):
                before = attempt(data, name, n, r, random_state=seed)
            row |= {f"{key}_before": value for key, value in before.items()}
            yield {"problem": name, "n": n, "r": r, "repair": str(mode), "seed": seed} | row


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    frame["loss"] = 1 - frame.objective / frame.objective_before
    columns = {
        "balance": "{balance:.0f}",
        "orthogonality": "{orthogonality:.0f}",
        "objective": "{objective:.4f}",
        "fit, s": "{seconds:.2f}",
        "orthogonality without": "{orthogonality_before:.0f}",
        "objective lost": "{loss:.2%}",
        "fit without, s": "{seconds_before:.2f}",
    }
    return {"exact": listing(frame, ["problem", "n", "r", "repair"], columns)}
