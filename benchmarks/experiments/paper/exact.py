"""Exact feasibility: where the repair reaches it, and what the repair costs."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.experiments.paper.problems import paper_matrix
from benchmarks.harness import Options, Row, listing
from benchmarks.harness.scoring import VIOLATIONS, violations
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.optimize import Quadratic, solve

PAPER = "the paper's"
HASHERS = {"MNIST, spectral": SpectralHashing, "MNIST, supervised": SupervisedDiscreteHashing}
# Rows, bits, and the setting of the repair.
PAPER_SIZES = [(500, 32, "exact"), *((n, 32, "True") for n in (1000, 2000, 5000, 10_000))]
MNIST_SIZES = [
    *((n, 32, "True") for n in (1000, 1797, 2000, 5000, 60_000)),
    (16_000, 40, "True"),
    (60_000, 48, "exact"),
    (60_000, 64, "exact"),
]
REPAIRS = {"True": True, "exact": "exact"}


def attempt(options: Options, problem: str, n: int, r: int, seed: int, repair: bool | str) -> Row:
    """The violations, and the objective for each bit at unit norm."""
    if problem == PAPER:
        A, _ = paper_matrix(n, seed)
        result = solve(Quadratic(A), n, r, repair=repair, random_state=seed)
        return violations(result.codes) | {"objective": result.objective / r}
    data = options.split("MNIST", seed)
    hasher = HASHERS[problem](r, repair=repair, random_state=seed).fit(data.X[:n], data.y[:n])
    return violations(hasher.training_codes_) | {"objective": hasher.objective_ - 1}


def run_cell(
    options: Options, problem: str, n: int, r: int, repair: str, seed: int
) -> Iterator[Row]:
    row = attempt(options, problem, n, r, seed, REPAIRS[repair])
    without = attempt(options, problem, n, r, seed, repair=False)
    yield row | {f"{key}_without": value for key, value in without.items()}


def measure(options: Options) -> Iterator[Row]:
    sizes = {PAPER: PAPER_SIZES} | dict.fromkeys(HASHERS, MNIST_SIZES)
    grid = [
        {"problem": problem, "n": n, "r": r, "repair": repair, "seed": seed}
        for problem, own_sizes in sizes.items()
        for n, r, repair in own_sizes
        for seed in options.seeds
    ]
    return options.in_parallel(run_cell, grid[:2] if options.quick else grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    frame["loss"] = 1 - frame.objective / frame.objective_without
    frame["is_exact"] = (frame.balance == 0) & (frame.orthogonality == 0)
    columns = {
        "exact": "{is_exact:.0%}",
        "violations": VIOLATIONS,
        "objective": "{objective:.4f}",
        "orthogonality without": "{orthogonality_without:.0f}",
        "objective lost": "{loss:.2%}",
    }
    return {"exact": listing(frame, ["problem", "n", "r", "repair"], columns)}
