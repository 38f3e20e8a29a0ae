"""What single mechanisms buy: the same work with each one, and with it patched out."""

import copy
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.harness import Options, Row, median_seconds, pivot, progress, timed
from benchmarks.harness.processes import apart
from benchmarks.harness.scoring import fit_and_score
from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    search_backend,
)
from mgbo_hash.encoders import hyperplanes
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.quantization import fitting

PROCESSORS = {
    "this processor": {},
    "AVX2 only": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+popcnt,+bmi2"},
}

# From the options and a seed, some figures by name.
Work = Callable[[Options, int], dict[str, float]]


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


def hamming_tables(n_bits: int, n_rows: int) -> list[Row]:
    """Milliseconds for 512 queries, with the kernel of table look-ups and with XOR alone."""
    search_backend()
    codes = np.random.default_rng(0).integers(256, size=(n_rows, n_bits // 8), dtype=np.uint8)
    search = partial(HammingNeighbors(10).fit(codes[512:]).kneighbors, codes[:512])
    rows = []
    for side, max_words in [("with", 6), ("without", 0)] * 3:
        with mock.patch("mgbo_hash.neighbors.kernels.hamming.MAX_LANE_WORDS", max_words):
            rows.append({"side": side, "figure": "ms", "value": 1000 * median_seconds(search)})
    return rows


def compiled_for(settings: dict[str, str], n_bits: int, options: Options) -> list[Row]:
    with mock.patch.dict(os.environ, settings):
        return apart(hamming_tables, n_bits, 20_000 if options.quick else 1_000_000)


def patches() -> Iterator[tuple[str, str, Work, AbstractContextManager[Any]]]:
    """Each mechanism, its data, the work that shows it, and the patch that takes it out."""
    for name in ("WordNet", "BANKING77"):
        patch = mock.patch.object(fitting, "TILT", 0)
        yield "tilted decoder", name, partial(decoded, name, 0), patch
    patch = mock.patch.object(fitting, "_circumcenter", lambda rows: rows.mean(axis=0))
    yield "centre of the sphere", "WordNet + 0.1", partial(decoded, "WordNet", 0.1), patch
    for name in ("WordNet", "both intent sets"):
        patch = mock.patch.object(hyperplanes, "MIN_HARD_NEGATIVE_ROWS", np.inf)
        yield "hard negatives", name, partial(linear, name), patch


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
    for (processor, settings), n_bits in product(PROCESSORS.items(), (64, 256)):
        cell = {"mechanism": "Hamming tables", "data": f"{n_bits} bits, {processor}"}
        yield from options.rows(cell, partial(compiled_for, settings, n_bits, options))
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
