"""What single mechanisms buy: the same work with each one, and with it patched out."""

import copy
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.experiments.refit import WARM_HASHERS
from benchmarks.harness import Options, Row, cells, pivot, with_spread
from benchmarks.harness.scoring import fit_and_score
from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, SpectralHashing
from mgbo_hash.hashers.linear import hyperplanes
from mgbo_hash.hashers.reconstructive import decoder
from mgbo_hash.metrics import neighbor_recall

SIDES = ("with", "without")
# The module, name and value that take each mechanism out.
PATCHES = {
    "tilted decoder": (decoder, "TILT", 0),
    "hard negatives": (hyperplanes, "MIN_HARD_NEGATIVE_ROWS", np.inf),
}


def decoded_recall(options: Options, name: str, seed: int) -> float:
    data = options.split(name, seed, max_rows=41_000)
    training, database = np.array_split(data.X, 2)
    index = CompressedNeighbors(ReconstructiveHashing(128, random_state=seed), n_cells=None)
    index.fit(training).clear().partial_fit(database)
    found = index.kneighbors(data.X_query, 10, return_distance=False)
    return recall(found, exact_neighbors(data.X_query, database, 10))


def hamming_recall(options: Options, name: str, seed: int) -> float:
    data = options.split(name, seed)
    training, database = np.array_split(data.X, 2)
    hasher = SpectralHashing(128, affinity="linear", random_state=seed).fit(training)
    truth = exact_neighbors(data.X_query, database, 10)
    return neighbor_recall(hasher.transform(data.X_query), hasher.transform(database), truth, k=10)


# The recall that shows each mechanism, and its data sets.
TRIALS: dict[str, tuple[Callable[[Options, str, int], float], list[str]]] = {
    "tilted decoder": (decoded_recall, ["WordNet", "BANKING77"]),
    "hard negatives": (hamming_recall, ["WordNet", "both intent sets"]),
}


def patched(options: Options, mechanism: str, data: str, side: str, seed: int) -> Iterator[Row]:
    work, _ = TRIALS[mechanism]
    with nullcontext() if side == "with" else mock.patch.object(*PATCHES[mechanism]):
        value = work(options, data, seed)
    yield {"figure": "recall@10", "value": value}


def warm_solver(options: Options, mechanism: str, hasher: str, seed: int) -> Iterator[Row]:
    """Without the solver, a warm fit rounds its start and repairs that."""
    split = options.split("MNIST", seed, max_rows=26_000, unseen=True)
    old = copy.deepcopy(WARM_HASHERS[hasher]).set_params(random_state=seed)
    old.fit(split.X[::2], split.y[::2])
    for side, settings in [("with", {}), ("without", {"continuation": False, "max_iter": 1})]:
        scores = fit_and_score(copy.deepcopy(old).set_params(**settings), split)
        for figure in ("objective", "orthogonality"):
            yield {
                "data": f"MNIST, {hasher}",
                "side": side,
                "figure": figure,
                "value": scores[figure],
            }


def measure(options: Options) -> Iterator[Row]:
    grid = []
    for mechanism, (_, names) in TRIALS.items():
        grid += cells(mechanism=[mechanism], data=names, side=SIDES, seed=options.seeds)
    yield from options.in_parallel(patched, grid)
    grid = cells(mechanism=["solver in a warm fit"], hasher=WARM_HASHERS, seed=options.seeds)
    yield from options.in_parallel(warm_solver, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    index = ["mechanism", "data", "figure"]
    return {"mechanisms": pivot(frame, index, "side", with_spread("value"))}
