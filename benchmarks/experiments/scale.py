"""Time and peak memory of a fit against rows and bits, each in a fresh process. Needs Linux."""

import tracemalloc
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.preprocessing import normalize

from benchmarks.harness import Options, Row, listing, progress, timed
from benchmarks.harness.processes import apart, gigabytes
from mgbo_hash import (
    CompressedNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    search_backend,
)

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


def fit(estimator: Any, form: str, n: int, bits: int) -> Row:
    rng = np.random.default_rng(0)
    y = rng.integers(N_CLASSES, size=n)
    X = {"dense": dense_rows, "sparse": sparse_rows}[form](y, rng)
    before = gigabytes("VmRSS")
    hasher, seconds = timed(estimator(bits, random_state=0).fit, X, y)
    row = {"seconds": seconds, "gigabytes": gigabytes("VmHWM") - before}
    return row | {"map": hasher.score(X[:5000], y[:5000])}


def embeddings(n: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Unit rows whose variance falls off from column to column."""
    spectrum = np.arange(20, 20 + width, dtype=np.float32) ** -0.5
    return normalize(rng.standard_normal((n, width), np.float32) * spectrum)


def write_embeddings(path: Path, n: int) -> None:
    X, rng = np.lib.format.open_memmap(path, "w+", np.float32, (n, 384)), np.random.default_rng(0)
    for part in np.array_split(X, 100):
        part[:] = embeddings(*part.shape, rng)


def index(batches: Iterable[np.ndarray], n_bits: int, n_cells: int | str | None) -> Row:
    """A memory map counts toward the resident size, so this traces what is allocated instead."""
    search_backend()
    tracemalloc.start()
    neighbors, seconds = CompressedNeighbors(ReconstructiveHashing(n_bits), n_cells=n_cells), 0.0
    for X in batches:
        seconds += timed(neighbors.partial_fit, X)[1]
    seconds += timed(neighbors.kneighbors, X[:1])[1]
    peak = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    work = f"{neighbors.n_samples_fit_:,} x {X.shape[1]}, {n_bits} bits, n_cells={n_cells}"
    query = np.median([timed(neighbors.kneighbors, row[None])[1] for row in X[:100]])
    return {"form": work, "seconds": seconds, "gigabytes": peak, "query": 1000 * query}


def indexes(n: int) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield index((embeddings(n, 64, rng) for _ in range(100)), 64, min(1024, n // 40))
    with TemporaryDirectory() as folder:
        write_embeddings(Path(folder, "X.npy"), 10 * n)
        yield index([np.load(Path(folder, "X.npy"), mmap_mode="r")], 232, "auto")


def measure(options: Options) -> Iterator[Row]:
    n = 5000 if options.quick else 100_000
    sizes = [("dense", n_rows, 64) for n_rows in (3 * n // 10, n, 10 * n)]
    sizes += [("dense", n, 16), ("dense", n, 128), ("sparse", n, 32)]
    estimators = [SupervisedDiscreteHashing, SpectralHashing]
    for estimator, (form, n_rows, bits) in progress(product(estimators, sizes)):
        cell = {"estimator": estimator.__name__, "form": form, "rows": n_rows, "bits": bits}
        yield cell | apart(fit, estimator, form, n_rows, bits)
    yield from indexes(n)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    fits = frame[frame.bits.notna()].astype({"rows": int, "bits": int})
    fits["data"] = fits.rows.map("{:,} ".format) + fits.form + " rows"
    indexing = frame[frame.bits.isna()].rename(columns={"form": "index"})
    columns = {"seconds": "{seconds:.1f}", "peak GB": "{gigabytes:.2f}"}
    return {
        "scale": listing(fits, ["estimator", "data", "bits"], columns | {"MAP": "{map:.3f}"}),
        "indexing": listing(indexing, "index", columns | {"one query, ms": "{query:.2f}"}),
    }
