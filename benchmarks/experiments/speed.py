"""The solver, fits and encoding, beside faiss and pymanopt, as ratios of medians from one run."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
import pymanopt
from threadpoolctl import threadpool_limits

from benchmarks.data import Split
from benchmarks.harness import Options, Row, median_seconds, progress
from benchmarks.harness.timing import race, ratio_table
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.optimize import LowRank, RestrictedStiefel, box_envelope, mgbo

ESTIMATORS = SupervisedDiscreteHashing, SpectralHashing
PYMANOPT_ITERATIONS = 15


def iteration(data: Split) -> Iterator[Row]:
    n = len(data.y)
    objective = LowRank((np.eye(10)[data.y] / np.sqrt(np.bincount(data.y))).astype(np.float32))
    x0 = RestrictedStiefel(n, 64).random_point(0, np.float32)
    product = partial(np.matmul, x0, x0[:64].copy(), out=np.empty_like(x0))
    rounds = [(median_seconds(product, 50), iteration_seconds(objective, x0)) for _ in range(5)]
    theirs, ours = np.median(rounds, axis=0)
    yield {
        "work": "one mgbo iteration",
        "baseline": "one product",
        "seconds": ours,
        "baseline_seconds": theirs,
    }

    # Iterations differ in their work, so both run to the value that pymanopt reaches.
    goal = run_pymanopt(objective, x0)
    ours = partial(
        mgbo,
        objective,
        x0,
        balance=False,
        tol=0,
        callback=lambda _, record: record["value"] <= goal,
    )
    assert ours().value <= goal
    yield race(
        "mgbo to the same value", "pymanopt", ours, partial(run_pymanopt, objective, x0), rounds=1
    )


def iteration_seconds(objective: LowRank, x0: np.ndarray) -> float:
    stamps: list[float] = []
    median_seconds(
        lambda: mgbo(
            objective,
            x0,
            max_iter=40,
            tol=0,
            callback=lambda *_: stamps.append(time.perf_counter()),
        ),
        1,
    )
    return float(np.median(np.diff(stamps)))


def run_pymanopt(objective: LowRank, x0: np.ndarray) -> float:
    """Its steepest descent on the same cost, which is worked out once at each point."""
    manifold, bound = pymanopt.manifolds.Stiefel(*x0.shape), len(x0) ** -0.5
    last: dict[str, Any] = {"x": None}

    def evaluate(x: np.ndarray) -> dict[str, Any]:
        if x is not last["x"]:
            (value, gradient), (penalty, pull) = objective(x), box_envelope(x, bound, 0.2)
            last.update(x=x, value=value + 10 * penalty, gradient=gradient + 10 * pull)
        return last

    cost, gradient = (
        pymanopt.function.numpy(manifold)(f)
        for f in (lambda x: evaluate(x)["value"], lambda x: evaluate(x)["gradient"])
    )
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = pymanopt.optimizers.SteepestDescent(max_iterations=PYMANOPT_ITERATIONS, verbosity=0)
    return float(optimizer.run(problem, initial_point=x0).cost)


def fits(data: Split) -> Iterator[Row]:
    def train() -> Any:
        itq = faiss.ITQTransform(784, 64, True)
        itq.train(data.X)
        return itq

    apply = partial(train().apply, data.X)
    for estimator in ESTIMATORS:
        hasher, name = estimator(64, random_state=0), estimator.__name__
        yield race(f"fit, {name}", "training ITQ", partial(hasher.fit, data.X, data.y), train)
        yield race(f"transform, {name}", "applying ITQ", partial(hasher.transform, data.X), apply)
    linear = SupervisedDiscreteHashing(64, hash_function="linear").fit(data.X[:6000], data.y[:6000])
    yield race(
        "transform, linear hash function", "applying ITQ", partial(linear.transform, data.X), apply
    )


def threads(data: Split) -> Iterator[Row]:
    def fit(estimator: Any, n_threads: int) -> None:
        with threadpool_limits(n_threads):
            estimator(random_state=0).fit(data.X[:6000], data.y[:6000])

    for estimator in ESTIMATORS:
        work = f"{estimator.__name__} on 6,000 rows, two threads"
        yield race(work, "one", partial(fit, estimator, 2), partial(fit, estimator, 1))


def small_blocks(data: Split) -> Iterator[Row]:
    """Our queue of blocks, beside the standard library's future for each one."""
    rows = np.ascontiguousarray(data.X[:, :64])
    blocks = 20 * row_blocks(len(rows), 256)

    def work(block: slice) -> np.ndarray:
        return np.tanh(rows[block] @ rows[:64]).sum(axis=0)

    def with_futures() -> list[np.ndarray]:
        return list(pool.map(work, blocks))

    with ThreadPoolExecutor(2) as pool:
        ours = partial(map_blocks, work, blocks)
        yield race(
            "small blocks on two threads", "ThreadPoolExecutor", ours, serial_blas(with_futures)
        )


def measure(options: Options) -> Iterator[Row]:
    data = options.split("MNIST")
    for part in progress([iteration, fits, threads, small_blocks]):
        yield from part(data)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    return {"speed": ratio_table(frame)}
