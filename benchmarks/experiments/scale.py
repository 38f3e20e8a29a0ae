"""Time and peak memory of a fit against rows and bits, each in a fresh process. Needs Linux."""

import re
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.preprocessing import normalize

from benchmarks.harness import Options, Row, pivot, progress, timed
from benchmarks.harness.scoring import style
from mgbo_hash import CompressedNeighbors, SpectralHashing, SupervisedDiscreteHashing

N_CLASSES = 10


def dense_rows(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Overlapping Gaussian classes in 128 dimensions."""
    X = rng.standard_normal((len(y), 128), dtype=np.float32)
    for label in range(N_CLASSES):
        np.add(X, 0.4 * rng.normal(size=128), out=X, where=(y == label)[:, None])
    return X


def sparse_rows(y: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
    """As many columns as rows, and 20 entries a row, 8 of them among its class's 500 columns."""
    n = len(y)
    columns = np.hstack(
        [500 * y[:, None] + rng.integers(500, size=(n, 8)), rng.integers(n, size=(n, 12))]
    )
    return sparse.csr_array(
        (np.ones(columns.size), (np.repeat(np.arange(n), 20), columns.ravel())), (n, n)
    )


def gigabytes(field: str) -> float:
    return (
        int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    )


def fit(estimator: Any, form: str, n: int, bits: int) -> Row:
    rng = np.random.default_rng(0)
    y = rng.integers(N_CLASSES, size=n)
    X = {"dense": dense_rows, "sparse": sparse_rows}[form](y, rng)
    before = gigabytes("VmRSS")
    hasher, seconds = timed(estimator(bits, random_state=0).fit, X, y)
    row = {"estimator": estimator.__name__, "form": form, "rows": n, "bits": bits}
    row |= {"seconds": seconds, "gigabytes": gigabytes("VmHWM") - before}
    return row | {"map": hasher.score(X[:5000], y[:5000])}


def write_embeddings(path: Path, n: int) -> None:
    X, rng = np.lib.format.open_memmap(path, "w+", np.float32, (n, 384)), np.random.default_rng(0)
    for part in np.array_split(X, 100):
        part[:] = normalize(
            rng.standard_normal(part.shape, np.float32) / np.sqrt(np.arange(20, 404))
        )


def index(path: Path) -> Row:
    """A memory map counts toward the resident size, so this traces what is allocated instead."""
    X = np.load(path, mmap_mode="r")
    tracemalloc.start()
    seconds = timed(CompressedNeighbors().fit, X)[1]
    row = {"estimator": "CompressedNeighbors", "form": "mapped", "rows": len(X), "bits": 256}
    return row | {"seconds": seconds, "gigabytes": tracemalloc.get_traced_memory()[1] / 1e9}


def measure(options: Options) -> Iterator[Row]:
    n = 5000 if options.quick else 100_000
    cells = [("dense", rows, 64) for rows in (3 * n // 10, n, 10 * n)]
    cells += [("dense", n, bits) for bits in (16, 128)] + [("sparse", n, 32)]
    for estimator, cell in progress(product([SupervisedDiscreteHashing, SpectralHashing], cells)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(fit, estimator, *cell).result()
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        write_embeddings(Path(folder, "X.npy"), 10 * n)
        yield pool.submit(index, Path(folder, "X.npy")).result()


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    dense = frame[frame.form == "dense"]
    n = dense.rows.mode()[0]
    sweeps = [
        ("rows", dense[dense.bits == 64], "64 bits"),
        ("bits", dense[dense.rows == n], f"{n:,} rows"),
    ]
    measures = {"seconds": "Seconds", "gigabytes": "Peak GB beyond the input"}
    figure = Figure((9, 6), layout="constrained")
    for ax, (column, (x, rows, title)) in zip(
        figure.subplots(2, 2).flat, product(measures, sweeps), strict=True
    ):
        for number, (name, line) in enumerate(rows.sort_values(x).groupby("estimator")):
            ax.plot(line[x], line[column], label=name, **style(number))
        ax.set(xlabel=x.capitalize(), ylabel=measures[column], title=title, ylim=(0, None))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params(axis="x", nbins=4)
    figure.axes[0].legend()
    figure.savefig(figures / "scale.png", dpi=90)
    cell = "{seconds:.1f} s; {gigabytes:.2f} GB; MAP {map:.3f}"
    fits, indexes = frame[frame.form != "mapped"], frame[frame.form == "mapped"]
    return {
        "scale": pivot(fits, ["form", "rows", "bits"], "estimator", cell),
        "indexing": pivot(
            indexes, ["rows", "bits"], "estimator", "{seconds:.0f} s; {gigabytes:.2f} GB"
        ),
    }
