"""Recall against queries a second on a million token vectors, in the manner of ann-benchmarks."""

import copy
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.data import tokens
from benchmarks.harness import Options, Row, listing, median_seconds, progress, timed
from benchmarks.harness.scoring import style
from benchmarks.harness.timing import numpy_seconds
from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, search_backend

OURS = "CompressedNeighbors"
DEFAULTS = "CompressedNeighbors, defaults"
K = 10
LONG = "CompressedNeighbors, 1,536 bits"
MULTI_BIT = "faiss IVF, 4-bit RaBitQ fast scan"
HNSW = "faiss HNSW"
# The rotation and the codes of each of faiss's inverted files.
RECIPES = {
    "faiss IVF, PQ fast scan": ("OPQ64", "PQ64x4fsr"),
    "faiss IVF, RaBitQ fast scan": ("RR384", "RaBitQfs"),
    MULTI_BIT: ("RR384", "RaBitQfs4"),
}
# Long codes are searched without re-ranking.
LONG_CODES = (LONG, MULTI_BIT)
# faiss gets the better of our own number of cells and half of it.
CELL_COUNTS = (2048, 4096)
SIZES = (300_000, 1_000_000)
PROBES = (4, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128, 160, 192, 256)
CANDIDATES = (30, 40, 50, 100, 150, 200, 400, 600)
EF_SEARCH = (16, 24, 32, 48, 64, 96, 128, 256)
LEVELS = (0.95, 0.99)
LONG_LEVELS = (0.9, 0.95)
# faiss trains on as many rows as our own fit samples.
TRAINING_ROWS = 163_840
SINGLE_QUERIES = 100
ROUNDS = 5
LEAST_RECALL = 0.9

# From queries, and the probes and candidates, their neighbours.
Search = Callable[[np.ndarray, int, int], np.ndarray]
# A method, and its number of cells.
Key = tuple[str, int]


@cache
def trained_rotation(name: str, folder: Path | None, n_rows: int) -> tuple[Any, float]:
    """An index that only rotates its rows, and the seconds that it took to train."""
    index = faiss.index_factory(384, f"{name},Flat")
    return index, timed(index.train, tokens(folder, n_rows)[0])[1]


@cache
def trained_faiss(
    method: str, n_cells: int, folder: Path | None, n_rows: int
) -> tuple[np.ndarray, float]:
    """The serialised inverted file without rows, and the seconds that it took to train."""
    rotation, codes = RECIPES[method]
    rotating, seconds = trained_rotation(rotation, folder, n_rows)
    inner = faiss.index_factory(384, f"IVF{n_cells},{codes}", faiss.METRIC_INNER_PRODUCT)
    index = faiss.IndexPreTransform(rotating.chain.at(0), inner)
    seconds += timed(index.train, tokens(folder, n_rows)[0])[1]
    return faiss.serialize_index(index), seconds


def build_faiss(
    method: str, n_cells: int, folder: Path | None, X: np.ndarray
) -> tuple[Search, Row]:
    data, seconds = trained_faiss(method, n_cells, folder, min(len(X), TRAINING_ROWS))
    index = faiss.deserialize_index(data)
    seconds += timed(index.add, X)[1]
    row = {"build": seconds, "bytes": len(faiss.serialize_index(index)) / len(X)}
    refined = faiss.IndexRefineFlat(index, faiss.swig_ptr(X))
    inner = faiss.extract_index_ivf(index)

    def probe(queries: np.ndarray, probes: int, candidates: int) -> np.ndarray:
        inner.nprobe = probes
        refined.k_factor = candidates / K
        return (index if method in LONG_CODES else refined).search(queries, K)[1]

    return probe, row


def build_hnsw(X: np.ndarray) -> tuple[Search, Row]:
    index = faiss.index_factory(384, "HNSW16", faiss.METRIC_INNER_PRODUCT)
    _, seconds = timed(index.add, X)

    def walk(queries: np.ndarray, probes: int, candidates: int) -> np.ndarray:
        index.hnsw.efSearch = probes
        return index.search(queries, K)[1]

    return walk, {"build": seconds, "bytes": len(faiss.serialize_index(index)) / len(X)}


def build_ours(n_bits: int, X: np.ndarray) -> tuple[CompressedNeighbors, Row]:
    hasher = ReconstructiveHashing(n_bits, random_state=0)
    index = CompressedNeighbors(hasher, n_neighbors=K, metric="cosine")
    _, seconds = timed(index.fit, X)
    tracemalloc.start()
    twin = copy.deepcopy(index)
    twin.kneighbors(X[:1], rerank=X)
    n_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return index, {"build": seconds, "bytes": n_bytes / len(X)}


def search_ours(
    index: Any,
    X: np.ndarray,
    queries: np.ndarray,
    probes: int | None,
    candidates: int,
    **options: Any,
) -> np.ndarray:
    return index.kneighbors(
        queries, K, False, rerank=X, n_probes=probes, n_candidates=candidates, **options
    )


def sweep(name: str, search: Search, queries: np.ndarray, truth: np.ndarray) -> Iterator[Row]:
    """Each setting's recall. More probes are not tried once they gain nothing."""
    for candidates in (K,) if name in (HNSW, *LONG_CODES) else CANDIDATES:
        last = 0.0
        for probes in EF_SEARCH if name == HNSW else PROBES:
            found = recall(search(queries, probes, candidates), truth)
            yield {"method": name, "probes": probes, "candidates": candidates, "recall": found}
            if found < last + 0.0005 or found >= LEVELS[-1]:
                break
            last = found


def worth_timing(rows: list[Row]) -> list[Row]:
    """The settings that no other beats in recall with no more probes and no more candidates."""

    def beats(other: Row, row: Row) -> bool:
        is_cheaper = other["probes"] <= row["probes"] and other["candidates"] <= row["candidates"]
        return is_cheaper and other["recall"] > row["recall"]

    enough = [row for row in rows if row["recall"] >= LEAST_RECALL]
    return [row for row in enough if not any(beats(other, row) for other in enough)]


def time_in_turns(rows: list[Row], searches: dict[Key, Search], queries: np.ndarray) -> None:
    """Give each setting its best of a few shuffled rounds, so that a slow spell favours no one."""
    rng = np.random.default_rng(0)
    for number in progress(np.hstack([rng.permutation(len(rows)) for _ in range(ROUNDS)])):
        row = rows[number]
        search, setting = searches[row["method"], row["cells"]], (row["probes"], row["candidates"])
        time.sleep(0.05)  # The last method's threads spin for a while.
        rate = len(queries) / timed(search, queries, *setting)[1]
        single = np.median(
            [timed(search, one[None], *setting)[1] for one in queries[:SINGLE_QUERIES]]
        )
        row |= {
            "rate": max(rate, row.get("rate", 0)),
            "single": min(1000 * single, row.get("single", np.inf)),
        }


def compared(work: str, both: list[partial], truth: np.ndarray) -> Row:
    ours, other = (median_seconds(one, 3) for one in both)
    own_recall, other_recall = (recall(one(), truth) for one in both)
    return {
        "work": work,
        "ours": ours,
        "other": other,
        "own_recall": own_recall,
        "other_recall": other_recall,
    }


def beside_one_cell(
    index: Any, X: np.ndarray, queries: np.ndarray, setting: tuple[int, int]
) -> Iterator[Row]:
    """Masks, the numpy path and appends: cells beside one cell, or a tenth of the rows."""
    hasher = ReconstructiveHashing(256, random_state=0)
    flat = CompressedNeighbors(hasher, metric="cosine", n_cells=None).fit(X)
    both = [partial(search_ours, one, X, queries, *setting) for one in (index, flat)]
    seconds = [numpy_seconds(work)["numpy_seconds"] for work in both]
    yield {
        "work": "a batch without numba, beside one cell",
        "ours": seconds[0],
        "other": seconds[1],
    }
    for fraction in (0.01, 0.5):
        mask = np.random.default_rng(0).random(len(X)) < fraction
        truth = np.flatnonzero(mask)[exact_neighbors(queries, X[mask], K)]
        both = [
            partial(search_ours, one, X, queries, None, 50, where=mask) for one in (index, flat)
        ]
        yield compared(f"a batch with {fraction:.0%} allowed, beside one cell", both, truth)
    small = copy.copy(index).remove(np.arange(len(X) // 10, len(X)))
    small.compact()

    def append_and_ask(one: Any) -> None:
        for start in range(0, 5000, 100):
            one.partial_fit(X[start : start + 100]).kneighbors(queries[:1], K, n_probes=setting[0])

    seconds = [timed(append_and_ask, one)[1] / 50 for one in (index, small)]
    yield {
        "work": "100 rows appended and a query, beside a tenth of the rows",
        "ours": seconds[0],
        "other": seconds[1],
    }


def measure_size(n_rows: int, options: Options, *, is_largest: bool) -> Iterator[Row]:
    X, queries = tokens(options.folder, n_rows)
    truth = exact_neighbors(queries, X, K)
    searches: dict[Key, Search] = {}
    built: dict[Key, Row] = {}
    methods = [method for method in RECIPES if is_largest or method not in LONG_CODES]
    for key in progress(product(methods, (64,) if options.quick else CELL_COUNTS)):
        searches[key], built[key] = build_faiss(*key, options.folder, X)
    searches[HNSW, 0], built[HNSW, 0] = build_hnsw(X)

    index, size = build_ours(232, X)
    built[OURS, index.n_cells_] = size
    searches[OURS, index.n_cells_] = partial(search_ours, index, X)
    if is_largest:
        long, long_size = build_ours(1536, X)
        key = LONG, long.n_cells_
        built[key] = long_size
        searches[key] = lambda asked, probes, _: long.kneighbors(asked, K, False, n_probes=probes)

    rows = [
        row | built[method, n_cells] | {"cells": n_cells}
        for (method, n_cells), search in searches.items()
        for row in worth_timing(list(sweep(method, search, queries, truth)))
    ]
    key = DEFAULTS, index.n_cells_
    searches[key] = lambda asked, *_: index.kneighbors(asked, K, False, rerank=X)
    setting = {"cells": index.n_cells_, "probes": index.n_probes_, "candidates": 5 * K}
    rows.append(
        {"method": DEFAULTS, "recall": recall(searches[key](queries), truth)} | setting | size
    )
    time_in_turns(rows, searches, queries)
    yield from rows
    if is_largest:
        enough = (row for row in rows if row["method"] == OURS and row["recall"] >= LEVELS[0])
        best = max(enough, key=lambda row: row["rate"])
        yield from beside_one_cell(index, X, queries, (best["probes"], best["candidates"]))


def measure(options: Options) -> Iterator[Row]:
    if search_backend() != "numba":
        raise SystemExit("This experiment needs the extra 'fast'.")
    sizes = (20_000,) if options.quick else SIZES
    for n_rows in sizes:
        for row in measure_size(n_rows, options, is_largest=n_rows == sizes[-1]):
            yield {"rows": n_rows} | row


def draw_curves(frame: pd.DataFrame, path: Path) -> None:
    figure = Figure((7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    for number, (method, rows) in enumerate(frame.iloc[::-1].groupby("method", sort=False)):
        rows = rows.sort_values("rate", ascending=False)
        front = rows[rows.recall >= rows.recall.cummax()]
        label = f"{method}: {rows.bytes.min():,.0f} bytes a row"
        ax.plot(front.recall, front.rate, label=label, **style(number))
    ax.set(xlabel="Recall@10 after re-ranking", xlim=(LEAST_RECALL, 1))
    ax.set(ylabel="Queries a second", yscale="log")
    ax.grid(alpha=0.3, which="both")
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=100)


def quickest_settings(frame: pd.DataFrame, levels: tuple[float, ...]) -> Iterator[Row]:
    """For each size, recall and method: its times, also over the best inverted file's."""
    for (n_rows, runs), level in product(frame.groupby("rows"), levels):
        runs = runs[runs.recall >= level].sort_values("rate", ascending=False)
        inverted_files = runs[runs.method.str.contains("IVF")]
        for _, own in runs.groupby("method", sort=False):
            yield own.iloc[0].to_dict() | {
                "size": f"{n_rows:,}",
                "at recall": level,
                "single": own.single.min(),
                "batch_ratio": inverted_files.rate.max() / own.rate.max(),
                "single_ratio": own.single.min() / inverted_files.single.min(),
            }


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    is_long = frame.method.isin(LONG_CODES)
    is_curve = (frame.rows == frame.rows.max()) & (frame.method != DEFAULTS) & ~is_long
    draw_curves(frame[is_curve], figures / "recall-speed.png")
    speeds = {
        "recall": "{recall:.3f}",
        "queries a second": "{rate:,.0f} ({batch_ratio:.2f})",
        "one query, ms": "{single:.2f} ({single_ratio:.2f})",
        "cells": "{cells:.0f}",
        "probes": "{probes:.0f}",
        "candidates": "{candidates:.0f}",
        "build, s": "{build:.0f}",
        "bytes a row in memory": "{bytes:,.0f}",
    }
    others = {
        "ms": "{ms:,.1f}",
        "ratio": "{ratio:.2f}",
        "recall": "{own_recall:.3f}",
        "its recall": "{other_recall:.3f}",
    }
    beside = frame.assign(ms=1000 * frame.ours, ratio=frame.ours / frame.other)
    quickest = pd.DataFrame(quickest_settings(frame[~is_long], LEVELS))
    long = pd.DataFrame(quickest_settings(frame[is_long], LONG_LEVELS))
    long_speeds = {title: cell for title, cell in speeds.items() if title != "candidates"}
    return {
        "ann": listing(quickest, ["size", "at recall", "method"], speeds),
        "ann, long codes": listing(long, ["at recall", "method"], long_speeds),
        "ann, other work": listing(beside, "work", others),
    }
