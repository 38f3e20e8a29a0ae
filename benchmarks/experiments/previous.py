"""The indexes' times beside the previous release's. Each has a process, and they take turns."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.data import tokens
from benchmarks.harness import Options, Row, listing, pivot, progress, timed
from benchmarks.harness.processes import ROOT, checked_out, fresh_process
from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    pack_codes,
    search_backend,
)

COMMIT = "553cef0d9eb50e728c21f763128f18085b236041"  # Release 1.3.0
INDEXES = ("Hamming", "one cell", "cells")
# The searches come first, since the other work changes the index.
WORKS = ("one query", "256 queries", "remove a row", "remove, then query", "append a row")
# The best turn counts, since a shared machine can slow one process for most of its turns.
N_TURNS = 31
N_QUERIES = 480
# The calls in a turn. This many appends bring a check for drift.
N_CALLS = 64


@cache
def index_and_queries(kind: str, n_rows: int) -> tuple[Any, np.ndarray]:
    search_backend()
    # Until glibc has freed one large block, it maps fresh pages for each middling one. That slows a
    # small search by half, in whichever process it happens to hit.
    np.ones(3_000_000)
    X = np.random.default_rng(0).standard_normal((N_QUERIES + n_rows, 64), np.float32)
    queries, X = np.split(X, [N_QUERIES])
    if kind == "Hamming":
        return HammingNeighbors(10).fit(pack_codes(X > 0)), pack_codes(queries > 0)
    hasher = ReconstructiveHashing(64, repair=False, max_samples=5000, random_state=0)
    n_cells = int(n_rows**0.5) if kind == "cells" else None
    return CompressedNeighbors(hasher, n_neighbors=10, n_cells=n_cells, n_probes=8).fit(X), queries


def seconds_a_call(kind: str, n_rows: int, work: str, turn: int) -> float:
    index, queries = index_and_queries(kind, n_rows)
    if work == "256 queries":
        return timed(index.kneighbors, queries[:256])[1]

    call = {
        "one query": lambda row: index.kneighbors(queries[row, None]),
        "remove a row": lambda row: index.remove(2 * row),
        "remove, then query": lambda row: index.remove(2 * row + 1).kneighbors(queries[row, None]),
        "append a row": lambda row: index.partial_fit(queries[row, None]),
    }[work]
    rows = [(turn * N_CALLS + place) % N_QUERIES for place in range(N_CALLS)]
    return timed(list, map(call, rows))[1] / N_CALLS


def seconds_to_build(folder: Path | None, n_rows: int) -> float:
    """The index of the experiment ``ann``."""
    X, _ = tokens(folder, n_rows)
    hasher = ReconstructiveHashing(232, random_state=0)
    return timed(CompressedNeighbors(hasher, metric="cosine", n_cells="auto").fit, X)[1]


def measure(options: Options) -> Iterator[Row]:
    sizes = [1000] if options.quick else [1000, 1_000_000]
    with (
        checked_out(COMMIT) as release_folder,
        fresh_process(ROOT) as now,
        fresh_process(release_folder) as before,
    ):
        for n_rows, kind, work in progress(product(sizes, INDEXES, WORKS)):
            times = [
                [side(seconds_a_call, kind, n_rows, work, turn) for side in (now, before)]
                for turn in range(N_TURNS)
            ]
            seconds, previous_seconds = np.min(times, axis=0)
            yield {
                "index": f"{kind}, {n_rows:,} rows",
                "work": work,
                "seconds": seconds,
                "ratio": seconds / previous_seconds,
            }
        n_rows = 20_000 if options.quick else 1_000_000
        seconds, previous_seconds = (
            side(seconds_to_build, options.folder, n_rows) for side in (now, before)
        )
        yield {"built": f"{n_rows:,}", "seconds": seconds, "ratio": seconds / previous_seconds}


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    frame = frame.assign(micros=1e6 * frame.seconds)
    table = pivot(frame, "index", "work", "{micros:,.1f} ({ratio:.2f})")
    columns = {"seconds": "{seconds:.0f}", "ratio": "{ratio:.2f}"}
    building = listing(frame.rename(columns={"built": "rows"}), "rows", columns)
    return {"indexes beside the previous release": table, "building beside it": building}
