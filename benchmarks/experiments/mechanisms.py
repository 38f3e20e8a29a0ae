"""What single mechanisms buy: the same work with each one, and without it."""

import copy
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import FunctionTransformer

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.experiments.refit import WARM_HASHERS
from benchmarks.harness import Options, Row, cells, pivot, with_spread
from benchmarks.harness.scoring import fit_and_score
from mgbo_hash import CompressedNeighbors, ReconstructiveHashing
from mgbo_hash.hashers.linear.contrastive import tune_on_hard_negatives, tune_on_pairs
from mgbo_hash.hashers.linear.hyperplanes import PART_ROWS, planes_from_codes
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.optimize import LowRank, solve


def tilted_decoder(options: Options, mechanism: str, data: str, seed: int) -> Iterator[Row]:
    """Behind a bare function, a hasher gets a plain least-squares decoder from the index."""
    split = options.split(data, seed, max_rows=41_000)
    training, database = np.array_split(split.X, 2)
    truth = exact_neighbors(split.X_query, database, 10)
    hasher = ReconstructiveHashing(128, random_state=seed).fit(training)
    sides = {"with": FrozenEstimator(hasher), "without": FunctionTransformer(hasher.transform)}
    for side, encoder in sides.items():
        index = CompressedNeighbors(encoder).fit(training).clear().partial_fit(database)
        found = index.kneighbors(split.X_query, 10, return_distance=False)
        yield {"side": side, "figure": "recall@10", "value": recall(found, truth)}


def hard_negatives(options: Options, mechanism: str, data: str, seed: int) -> Iterator[Row]:
    """Both sides tune the planes that the solver's codes give."""
    split = options.split(data, seed)
    training, database = np.array_split(split.X, 2)
    truth = exact_neighbors(split.X_query, database, 10)
    rng = np.random.default_rng(seed)
    pca = PCA(256, random_state=seed).fit(training)
    points = pca.transform(training)
    codes = solve(LowRank(points), len(points), 128, random_state=seed).codes
    start = planes_from_codes(points, codes, rng)
    sides = {
        "with": tune_on_hard_negatives(points, start, rng),
        "without": tune_on_pairs(points[:PART_ROWS], start, rng),
    }
    for side, planes in sides.items():
        bits = [planes(pca.transform(X)) >= 0 for X in (split.X_query, database)]
        yield {"side": side, "figure": "recall@10", "value": neighbor_recall(*bits, truth, k=10)}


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
    grid = cells(mechanism=["tilted decoder"], data=["WordNet", "BANKING77"], seed=options.seeds)
    yield from options.in_parallel(tilted_decoder, grid)
    names = ["WordNet", "both intent sets"]
    grid = cells(mechanism=["hard negatives"], data=names, seed=options.seeds)
    yield from options.in_parallel(hard_negatives, grid)
    grid = cells(mechanism=["solver in a warm fit"], hasher=WARM_HASHERS, seed=options.seeds)
    yield from options.in_parallel(warm_solver, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    index = ["mechanism", "data", "figure"]
    return {"mechanisms": pivot(frame, index, "side", with_spread("value"))}
