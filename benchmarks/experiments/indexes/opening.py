"""Opening a saved index: the time and the private memory, beside faiss's `read_index`."""

import copy
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import faiss
import numpy as np
import pandas as pd

import mgbo_hash
from benchmarks.harness import Options, Row, listing, median_seconds, progress, timed
from benchmarks.harness.processes import ROOT, apart, fresh_process, gigabytes
from mgbo_hash import CompressedNeighbors, HammingNeighbors, pack_codes

SMALL = 100_000
N_CELLS = 1024
N_PROCESSES = 4
N_QUERIES = 300
# Each thread keeps a megabyte or two of working memory, once it has had the largest block.
WARM_UP_SEARCHES = 20
# faiss's recipe, and its width, for a file with as many bytes a row as ours at 64 bits.
RECIPES = {"one cell": ("SQ8", 12), "cells": (f"IVF{N_CELLS},PQ8np", 64)}
KINDS = ("Hamming", *RECIPES)


def rows_for(kind: str, n_rows: int, seed: int = 0) -> np.ndarray:
    X = np.random.default_rng(seed).standard_normal((n_rows, 64), np.float32)
    return pack_codes(X > 0) if kind == "Hamming" else X


def write_ours(kind: str, sizes: list[int], folder: Path) -> None:
    """The larger index holds the rows of the smaller many times."""
    index: Any = HammingNeighbors()
    if kind != "Hamming":
        index = CompressedNeighbors(n_cells=N_CELLS if kind == "cells" else None, n_probes=1)
    small = copy.copy(index.fit(rows_for(kind, sizes[0])))
    for n_rows in sizes:
        while index.n_samples_fit_ < n_rows:
            index.merge(small)
        index.compact()
        mgbo_hash.save(index, folder / f"{n_rows}.ours")


def write_faiss(kind: str, n_rows: int, path: str) -> None:
    """The codes are random, which changes nothing about the file's size or its reading."""
    rng = np.random.default_rng(0)
    if kind == "Hamming":
        index = faiss.IndexBinaryFlat(64)
        index.add(rng.integers(256, size=(n_rows, 8), dtype=np.uint8))
        faiss.write_index_binary(index, path)
        return
    recipe, width = RECIPES[kind]
    index = faiss.index_factory(width, recipe)
    index.train(rng.standard_normal((40 * N_CELLS, width), np.float32))
    codes = rng.integers(256, size=(n_rows, index.sa_code_size()), dtype=np.uint8)
    if kind == "cells":
        codes[:, 1] %= N_CELLS // 256  # A code begins with the two bytes of its cell.
    index.add_sa_codes(codes)
    faiss.write_index(index, path)


def warm_up(kind: str, path: Path) -> None:
    """Load the kernels, and let numpy and the threads take their working memory."""
    mgbo_hash.search_backend()
    index = mgbo_hash.load(path, mmap=True)
    for _ in range(WARM_UP_SEARCHES):
        index.kneighbors(rows_for(kind, N_QUERIES))
        index.kneighbors(rows_for(kind, 1))


def first_answer(kind: str, path: Path) -> float:
    return timed(mgbo_hash.load(path, mmap=True).kneighbors, rows_for(kind, 1, seed=1))[1]


def private_gigabytes(kind: str, path: Path) -> float:
    """What opening an index and searching it adds to this process's own memory."""
    before = gigabytes("RssAnon")
    index = mgbo_hash.load(path, mmap=True)
    queries = rows_for(kind, N_QUERIES, seed=1)
    index.kneighbors(queries)
    for query in queries[:20]:
        index.kneighbors(query[None])
    return gigabytes("RssAnon") - before


def measure_kind(kind: str, sizes: list[int], folder: Path) -> Iterator[Row]:
    write_ours(kind, sizes, folder)
    read: Callable[..., Any] = faiss.read_index_binary if kind == "Hamming" else faiss.read_index
    map_flag = faiss.IO_FLAG_MMAP if kind == "cells" else faiss.IO_FLAG_MMAP_IFC
    with ExitStack() as stack:
        workers = [stack.enter_context(fresh_process()) for _ in range(N_PROCESSES)]
        for worker in workers:
            worker(warm_up, kind, folder / f"{sizes[0]}.ours")
        for n_rows in sizes:
            ours = folder / f"{n_rows}.ours"
            theirs = str(folder / "faiss")
            write_faiss(kind, n_rows, theirs)
            works = {
                "mapped": partial(mgbo_hash.load, ours, mmap=True),
                "faiss_mapped": partial(read, theirs, map_flag),
                "read": partial(mgbo_hash.load, ours),
                "faiss_read": partial(read, theirs),
            }
            row = {name: 1000 * median_seconds(work, 15) for name, work in works.items()}
            private = max(worker(private_gigabytes, kind, ours) for worker in workers)
            yield row | {
                "index": f"{kind}, {n_rows:,} rows",
                "file": ours.stat().st_size / 1e6,
                "faiss_file": Path(theirs).stat().st_size / 1e6,
                "first": 1000 * np.median([one(first_answer, kind, ours) for one in workers]),
                "private": 1000 * max(private, 0),
            }


def seconds_to_load_kernels() -> float:
    return timed(mgbo_hash.search_backend)[1]


def measure(options: Options) -> Iterator[Row]:
    if mgbo_hash.search_backend() != "numba":
        raise SystemExit("This experiment needs the extra 'fast'.")
    sizes = [20_000, 40_000] if options.quick else [SMALL, 100 * SMALL]
    for kind in progress(KINDS):
        with TemporaryDirectory() as folder:
            yield from measure_kind(kind, sizes, Path(folder))
    for name in ("mgbo_hash", "faiss"):
        command = [sys.executable, "-c", f"import {name}"]
        seconds = median_seconds(partial(subprocess.check_call, command, cwd=ROOT))
        yield {"step": f"starting Python, and importing {name}", "seconds": seconds}
    yield {
        "step": "loading our kernels from their cache",
        "seconds": apart(seconds_to_load_kernels),
    }


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {
        "file, MB": "{file:.1f} ({faiss_file:.1f})",
        "open with mmap, ms": "{mapped:.2f} ({faiss_mapped:.2f})",
        "first answer, ms": "{first:.1f}",
        "private MB": "{private:.1f}",
        "open without, ms": "{read:.1f} ({faiss_read:.1f})",
    }
    return {
        "opening": listing(frame, "index", columns),
        "before opening": listing(frame, "step", {"seconds": "{seconds:.1f}"}),
    }
