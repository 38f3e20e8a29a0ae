"""Time against faiss, pymanopt and plain numpy, as ratios of medians from one run."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
import pymanopt
from sklearn.model_selection import GridSearchCV

from benchmarks.data import Split
from benchmarks.harness import Options, Row, listing, progress, run, timed
from mgbo_hash import (
    HammingNeighbors,
    SpectralHashing,
    SupervisedDiscreteHashing,
    hamming_distances,
    pack_codes,
)
from mgbo_hash.metrics import mean_average_precision
from mgbo_hash.optimize import LowRank, RestrictedStiefel, box_envelope, mgbo

SETTLING_SECONDS = 0.3  # BLAS and OpenMP threads spin for a while after the work before.


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    time.sleep(SETTLING_SECONDS)
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def row(work: str, seconds: float, rival: str = "", rival_seconds: float = np.nan) -> Row:
    return {"work": work, "seconds": seconds, "rival": rival, "rival_seconds": rival_seconds}


def iteration(data: Split, options: Options) -> Iterator[Row]:
    n = len(data.y)
    objective = LowRank((np.eye(10)[data.y] / np.sqrt(np.bincount(data.y))).astype(np.float32))
    x0 = RestrictedStiefel(n, 64).random_point(0, np.float32)
    product = partial(np.matmul, x0, x0[:64].copy(), out=np.empty_like(x0))
    # The three take turns, so that a slow spell of the machine falls on all of them.
    rounds = [
        (mgbo_seconds(objective, x0), median_seconds(product, 50), pymanopt_seconds(objective, x0))
        for _ in range(5)
    ]
    ours, one_product, theirs = np.median(rounds, axis=0)
    yield row("one mgbo iteration", ours, "one float32 product", one_product)
    yield row("one mgbo iteration", ours, "pymanopt", theirs)


def mgbo_seconds(objective: LowRank, x0: np.ndarray) -> float:
    time.sleep(SETTLING_SECONDS)
    stamps: list[float] = []
    mgbo(objective, x0, max_iter=60, tol=0, callback=lambda *_: stamps.append(time.perf_counter()))
    return float(np.median(np.diff(stamps)))


def pymanopt_seconds(objective: LowRank, x0: np.ndarray) -> float:
    manifold, bound = pymanopt.manifolds.Stiefel(*x0.shape), len(x0) ** -0.5
    stamps: list[float] = []

    @pymanopt.function.numpy(manifold)
    def cost(x: np.ndarray) -> float:
        return objective(x)[0] + 10 * box_envelope(x, bound, 0.2)[0]

    @pymanopt.function.numpy(manifold)
    def gradient(x: np.ndarray) -> np.ndarray:
        stamps.append(time.perf_counter())
        return objective(x)[1] + 10 * box_envelope(x, bound, 0.2)[1]

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    pymanopt.optimizers.SteepestDescent(max_iterations=10, verbosity=0).run(
        problem, initial_point=x0
    )
    return float(np.median(np.diff(stamps)))


def estimators(data: Split, options: Options) -> Iterator[Row]:
    itq = faiss.ITQTransform(784, 64, True)
    training = median_seconds(lambda: faiss.ITQTransform(784, 64, True).train(data.X), 3)
    itq.train(data.X)
    applying = median_seconds(partial(itq.apply, data.X))
    linear = SupervisedDiscreteHashing(64, hash_function="linear", random_state=0).fit(
        data.X, data.y
    )
    seconds = median_seconds(partial(linear.transform, data.X))
    yield row("transform, linear hash function", seconds, "faiss ITQ apply", applying)
    for hasher in (
        SupervisedDiscreteHashing(64, random_state=0),
        SpectralHashing(64, random_state=0),
    ):
        name = type(hasher).__name__
        yield row(
            f"fit, {name}",
            median_seconds(partial(hasher.fit, data.X, data.y), 3),
            "faiss ITQ train",
            training,
        )
        yield row(
            f"transform, {name}",
            median_seconds(partial(hasher.transform, data.X)),
            "faiss ITQ apply",
            applying,
        )
        yield row(
            f"transform of one row, {name}",
            median_seconds(partial(hasher.transform, data.X[:1]), 200),
        )
        yield scoring(
            f"MAP, codes of {name}", hasher.transform(data.X_query), hasher.transform(data.X), data
        )
    noise = np.random.default_rng(0).integers(256, size=(len(data.y), 8), dtype=np.uint8)
    yield scoring("MAP, random codes", noise[: len(data.y_query)], noise, data)


def scoring(work: str, queries: np.ndarray, database: np.ndarray, data: Split) -> Row:
    queries, database = pack_codes(queries), pack_codes(database)

    def by_sorting() -> float:
        precisions = []
        for query, label in zip(queries, data.y_query, strict=True):
            distances = hamming_distances(query[None], database)[0]
            ranks = np.flatnonzero((data.y == label)[np.argsort(distances, kind="stable")]) + 1
            precisions.append(np.mean(np.arange(1, len(ranks) + 1) / ranks))
        return float(np.mean(precisions))

    ours = median_seconds(partial(mean_average_precision, queries, database, data.y_query, data.y))
    return row(work, ours, "an argsort a query", median_seconds(by_sorting, 3))


def search(data: Split, options: Options) -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 20_000 if options.quick else 1_000_000
    for bits, n_distinct in [(32, n), (64, n), (128, n), (256, n), (64, 300)]:
        codes = rng.integers(256, size=(n + 1000, bits // 8), dtype=np.uint8)
        codes = codes if n_distinct == n else codes[rng.integers(n_distinct, size=len(codes))]
        queries, database = codes[:1000], codes[1000:]
        ours, theirs = HammingNeighbors(100), faiss.IndexBinaryFlat(bits)
        work = f"{bits} bits" + ("" if n_distinct == n else f", {n_distinct} distinct codes")
        building = timed(ours.fit, database)[1], timed(theirs.add, database)[1]
        np.testing.assert_array_equal(ours.kneighbors(queries)[0], theirs.search(queries, 100)[0])
        seconds = median_seconds(partial(ours.kneighbors, queries))
        yield row(
            f"top 100, {work}",
            seconds,
            "faiss IndexBinaryFlat",
            median_seconds(partial(theirs.search, queries, 100)),
        )
        if (bits, n_distinct) == (64, n):
            yield row(f"indexing, {work}", building[0], "faiss IndexBinaryFlat", building[1])


def grid_search(data: Split, options: Options) -> Iterator[Row]:
    def seconds(n_jobs: int) -> float:
        grid = GridSearchCV(
            SpectralHashing(random_state=0), {"rho": [1, 10]}, cv=3, n_jobs=n_jobs, refit=False
        )
        return median_seconds(partial(grid.fit, data.X[:9000], data.y[:9000]), 3)

    yield row("GridSearchCV, n_jobs=2", seconds(2), "n_jobs=1", seconds(1))


def measure(options: Options) -> Iterator[Row]:
    data = options.split("MNIST")
    for part in progress([iteration, estimators, search, grid_search]):
        yield from part(data, options)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    frame = frame.assign(
        work=frame.work + np.where(frame.rival == "", "", " (" + frame.rival + ")"),
        ours=1000 * frame.seconds,
        theirs=1000 * frame.rival_seconds,
        ratio=frame.seconds / frame.rival_seconds,
    )
    columns = {
        "ours, ms": "{ours:,.1f}",
        "rival, ms": "{theirs:,.1f}",
        "ours / rival": "{ratio:.3g}",
    }
    return {"speed": listing(frame, "work", columns)}


if __name__ == "__main__":
    run("speed", measure, report)
