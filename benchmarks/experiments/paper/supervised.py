"""Supervised solvers under the same hash functions, so that only the codes differ."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.baselines.common import sign
from benchmarks.baselines.solvers import OURS, SOLVERS, Problem, tune
from benchmarks.baselines.supervised import (
    Regression,
    fsdh,
    random_anchor_kernel,
    sdh,
    supervised_dplm,
)
from benchmarks.data import Split
from benchmarks.harness import Options, Row, cells, listing, pivot, timed
from benchmarks.harness.scoring import (
    BITS,
    DATA_SETS,
    UNSEEN_MAP,
    VIOLATIONS,
    retrieval,
    violations,
)
from mgbo_hash.hashers.labels.prototypes import label_prototypes
from mgbo_hash.metrics import mean_average_precision
from mgbo_hash.optimize import LowRank

MAX_SECONDS = 10
PILOT_ROWS = 3000
PILOT_BITS = 32
GENERIC = (OURS, "ABMO", "DCSH")


class Arena:
    """One split, with the label matrix and the hash functions that every solver gets."""

    def __init__(self, data: Split, seed: int = 0) -> None:
        self.data, self.seed = data, seed
        Y = data.y if data.y.ndim == 2 else data.y[:, None] == np.unique(data.y)
        self.Y = Y.astype(np.float32)
        kernel = random_anchor_kernel(data.X, np.random.default_rng(seed))
        self.hashes = {
            "RBF": Regression(kernel(data.X), kernel(data.X_query)),
            "linear": Regression(data.X, data.X_query, damping=1.0),
        }

    def problem(self, bits: int) -> Problem:
        """The label objective, for the solvers that take any objective."""
        F = self.Y / np.sqrt(self.Y.sum(axis=0))

        def eigenvectors() -> np.ndarray:
            noise = np.random.default_rng(self.seed).standard_normal(
                (len(F), bits), dtype=np.float32
            )
            columns = np.hstack([F[:, 1:], noise])[:, :bits]
            columns -= columns.mean(axis=0)
            return columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ columns)).T

        objective = LowRank(sparse.csr_array(F))
        return Problem(objective, eigenvectors, (len(F), bits), self.seed, np.float32, MAX_SECONDS)

    def label_solvers(self, bits: int) -> dict[str, Callable[[], np.ndarray]]:
        """The baselines whose rules are written for labels."""
        start = sign(self.problem(bits).start("random"))
        return {
            "DPLM": partial(supervised_dplm, self.Y, start),
            "SDH": partial(sdh, self.Y, start, self.hashes["RBF"]),
            "FSDH": partial(fsdh, self.Y, start, self.hashes["RBF"]),
        }

    def encode(self, codes: np.ndarray, hash_name: str, targets: str) -> list[np.ndarray]:
        """Queries and database under a hash function fitted to the codes or to their prototypes."""
        codes = codes.astype(np.float32)
        if targets == "prototypes":
            labels, rng = sparse.csr_array(self.Y), np.random.default_rng(self.seed)
            codes = sign(self.Y @ label_prototypes(labels, codes, 1.0, rng))
        return [sign(values) for values in self.hashes[hash_name](codes)]

    def loss(self, codes: np.ndarray) -> float:
        """Minus the MAP, for tuning. Not on prototypes, which score well even for noise."""
        encoded = self.encode(codes, "RBF", "codes")
        return -mean_average_precision(*encoded, self.data.y_query, self.data.y)


def tuned(options: Options, data: str, method: str) -> Iterator[Row]:
    pilot = Arena(options.split(data, max_rows=PILOT_ROWS))
    yield {"settings": tune(method, pilot.problem(PILOT_BITS), pilot.loss)}


def compare(pilots: list[Row], options: Options, data: str, bits: int, seed: int) -> Iterator[Row]:
    arena = Arena(options.split(data, seed, unseen=True), seed)
    problem = arena.problem(bits)
    settings = {pilot["method"]: pilot["settings"] for pilot in pilots if pilot["data"] == data}
    solvers = {name: partial(SOLVERS[name][0], problem, **settings[name]) for name in GENERIC}
    for method, solver in (solvers | arena.label_solvers(bits)).items():
        codes, seconds = timed(solver)
        row = {"method": method, "settings": settings.get(method), "seconds": seconds}
        row |= violations(codes) | {"objective": 1 + problem.value(codes)}
        for hash_name, targets in [("RBF", "prototypes"), ("RBF", "codes"), ("linear", "codes")]:
            scores = retrieval(arena.data, *arena.encode(codes, hash_name, targets))
            yield row | {"hash": f"{hash_name}, {targets}"} | scores


def measure(options: Options) -> Iterator[Row]:
    pilots = list(options.in_parallel(tuned, cells(data=DATA_SETS, method=GENERIC)))
    grid = cells(data=DATA_SETS, bits=BITS, seed=options.seeds)
    return options.in_parallel(partial(compare, pilots), grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    is_shared = frame.hash == "RBF, prototypes"
    is_longest = frame.bits == frame.bits.max()
    on_codes = frame[is_longest & ~is_shared]
    on_codes = on_codes.assign(hash=on_codes.hash.str.removesuffix(", codes"))
    on_mnist = frame[is_longest & is_shared & (frame.data == "MNIST")]
    columns = {"violations": VIOLATIONS, "objective": "{objective:.3f}", "seconds": "{seconds:.1f}"}
    return {
        "supervised, on prototypes": pivot(
            frame[is_shared], "method", ["data", "bits"], UNSEEN_MAP
        ),
        "supervised, on the codes": pivot(on_codes, "method", ["data", "hash"], UNSEEN_MAP),
        "supervised violations": listing(on_mnist, "method", columns),
    }
