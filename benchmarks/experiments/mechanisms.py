"""What single mechanisms buy: the same work with each one, and with it patched out."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.harness import Options, Row, median_seconds, pivot, progress, timed
from benchmarks.harness.scoring import fit_and_score
from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    search_backend,
)
from mgbo_hash.encoders import hyperplanes, rbf, ridge
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.quantization import fitting

# From the options and a seed, some figures by name.
Work = Callable[[Options, int], dict[str, float]]


def with_labels(name: str, options: Options, seed: int) -> dict[str, float]:
    hasher = SupervisedDiscreteHashing(32, random_state=seed)
    scores = fit_and_score(hasher, options.split(name, seed, unseen=True))
    return {"MAP": scores["unseen"], "fit, s": scores["seconds"]}


def decoded(name: str, offset: float, options: Options, seed: int) -> dict[str, float]:
    data = options.split(name, seed, max_rows=41_000)
    training, database = np.array_split(data.X + offset, 2)
    index = CompressedNeighbors(ReconstructiveHashing(128, random_state=seed))
    index.fit(training).clear().partial_fit(database)
    found = index.kneighbors(data.X_query + offset, 10, return_distance=False)
    truth = exact_neighbors(data.X_query, database - offset, 10)
    return {"recall@10": recall(found, truth)}


def linear(name: str, options: Options, seed: int) -> dict[str, float]:
    data = options.split(name, seed)
    training, unseen = np.array_split(data.X, 2)
    hasher = SpectralHashing(128, affinity="linear", random_state=seed)
    _, seconds = timed(hasher.fit, training)
    queries = hasher.transform(data.X_query)

    def recall_in(rows: np.ndarray) -> float:
        truth = exact_neighbors(data.X_query, rows, 10)
        return neighbor_recall(queries, hasher.transform(rows), truth, k=10)

    return {
        "recall@10 in the training rows": recall_in(training),
        "recall@10 in unseen rows": recall_in(unseen),
        "fit, s": seconds,
    }


def hamming_batch(n_bits: int, options: Options, seed: int) -> dict[str, float]:
    n_rows = 20_000 if options.quick else 1_000_000
    codes = np.random.default_rng(seed).integers(256, size=(n_rows, n_bits // 8), dtype=np.uint8)
    index = HammingNeighbors(10).fit(codes[512:])
    return {"512 queries, s": median_seconds(partial(index.kneighbors, codes[:512]))}


def all_rows_ridge(features: Any, targets: Any, order: np.ndarray, strength: float) -> Any:
    return ridge.blockwise_ridge(features, targets, len(order), strength)


def patches() -> Iterator[tuple[str, str, Work, AbstractContextManager[Any]]]:
    """Each mechanism, its data, the work that shows it, and the patch that takes it out."""
    for name in ("MNIST", "CIFAR-10"):
        patch = mock.patch.object(rbf, "selective_ridge", all_rows_ridge)
        yield "selective ridge", name, partial(with_labels, name), patch
    for name in ("WordNet", "BANKING77"):
        patch = mock.patch.object(fitting, "TILT", 0)
        yield "tilted decoder", name, partial(decoded, name, 0), patch
    patch = mock.patch.object(fitting, "_circumcenter", lambda rows: rows.mean(axis=0))
    yield "centre of the sphere", "WordNet + 0.1", partial(decoded, "WordNet", 0.1), patch
    for name in ("WordNet", "both intent sets"):
        patch = mock.patch.object(hyperplanes, "MIN_HARD_NEGATIVE_ROWS", np.inf)
        yield "hard negatives", name, partial(linear, name), patch
    if search_backend() == "numba":
        for n_bits in (64, 256):
            patch = mock.patch("mgbo_hash.neighbors.kernels.hamming.MIN_LANE_QUERIES", np.inf)
            yield "Hamming tables", f"{n_bits} bits", partial(hamming_batch, n_bits), patch


def compare(work: Work, patch: Any, options: Options) -> Iterator[Row]:
    for seed in options.seeds:
        for side, context in [("with", nullcontext()), ("without", patch)]:
            with context:
                figures = work(options, seed)
            for figure, value in figures.items():
                yield {"side": side, "figure": figure, "value": value}


def warm_solver(hasher: Any, options: Options) -> Iterator[Row]:
    """Without the solver, a warm fit rounds its start and repairs that."""
    for seed in options.seeds:
        data = options.split("MNIST", seed, max_rows=26_000, unseen=True)
        old = copy.deepcopy(hasher).set_params(random_state=seed).fit(data.X[::2], data.y[::2])
        for side, settings in [("with", {}), ("without", {"continuation": False, "max_iter": 1})]:
            scores = fit_and_score(copy.deepcopy(old).set_params(**settings), data)
            for figure in ("objective", "orthogonality"):
                yield {"side": side, "figure": figure, "value": scores[figure]}
            yield {"side": side, "figure": "fit, s", "value": scores["seconds"]}


def measure(options: Options) -> Iterator[Row]:
    for mechanism, name, work, patch in progress(patches()):
        cell = {"mechanism": mechanism, "data": name}
        yield from options.rows(cell, partial(compare, work, patch, options))
    hashers = {
        "labels": SupervisedDiscreteHashing(64, warm_start=True),
        "anchors": SpectralHashing(64, warm_start=True),
        "linear": SpectralHashing(64, affinity="linear", warm_start=True),
    }
    for name, hasher in hashers.items():
        cell = {"mechanism": "solver in a warm fit", "data": f"MNIST, {name}"}
        yield from options.rows(cell, partial(warm_solver, hasher, options))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    index = ["mechanism", "data", "figure"]
    return {"mechanisms": pivot(frame, index, "side", "{value:.3f} ± {value_sd:.3f}")}
