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
RECIPES = {
    "faiss IVF, PQ fast scan": "OPQ64,IVF{cells},PQ64x4fsr",
    "faiss IVF, RaBitQ fast scan": "RR384,IVF{cells},RaBitQfs",
    "faiss HNSW": "HNSW16",
}
SIZES = (300_000, 1_000_000)
PROBES = (4, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128, 160, 192, 256)
CANDIDATES = (30, 40, 50, 100, 150, 200, 400, 600)
EF_SEARCH = (16, 24, 32, 48, 64, 96, 128, 256)
LEVELS = (0.95, 0.99)
# faiss trains on as many rows as our own fit samples.
TRAINING_ROWS = 163_840
SINGLE_QUERIES = 100
ROUNDS = 5
LEAST_RECALL = 0.9

# From queries, and the probes and candidates, their neighbours.
Search = Callable[[np.ndarray, int, int], np.ndarray]


@cache
def trained_faiss(recipe: str, folder: Path | None, n_rows: int) -> tuple[np.ndarray, float]:
    """The serialised index without rows, and the seconds that it took to train."""
    index = faiss.index_factory(384, recipe, faiss.METRIC_INNER_PRODUCT)
    X, _ = tokens(folder, n_rows)
    _, seconds = timed(index.train, X)
    return faiss.serialize_index(index), seconds


def build_faiss(recipe: str, folder: Path | None, X: np.ndarray) -> tuple[Search, Row]:
    data, seconds = trained_faiss(recipe, folder, min(len(X), TRAINING_ROWS))
    index = faiss.deserialize_index(data)
    seconds += timed(index.add, X)[1]
    row = {"build": seconds, "bytes": len(faiss.serialize_index(index)) / len(X)}
    if "HNSW" in recipe:

        def walk(queries: np.ndarray, probes: int, candidates: int) -> np.ndarray:
            index.hnsw.efSearch = probes
            return index.search(queries, K)[1]

        return walk, row
    refined, inner = faiss.IndexRefineFlat(index, faiss.swig_ptr(X)), faiss.extract_index_ivf(index)

    def probe(queries: np.ndarray, probes: int, candidates: int) -> np.ndarray:
        inner.nprobe, refined.k_factor = probes, candidates / K
        return refined.search(queries, K)[1]

    return probe, row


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
    for candidates in (K,) if "HNSW" in name else CANDIDATES:
        last = 0.0
        for probes in EF_SEARCH if "HNSW" in name else PROBES:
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


def time_in_turns(rows: list[Row], searches: dict[str, Search], queries: np.ndarray) -> None:
    """Give each setting its best of a few shuffled rounds, so that a slow spell favours no one."""
    rng = np.random.default_rng(0)
    for number in progress(np.hstack([rng.permutation(len(rows)) for _ in range(ROUNDS)])):
        row = rows[number]
        search, setting = searches[row["method"]], (row["probes"], row["candidates"])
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


def beside_flat(
    index: Any, X: np.ndarray, queries: np.ndarray, setting: tuple[int, int]
) -> Iterator[Row]:
    """Masks, the numpy path and appends: cells beside our own flat scan, or a tenth of the rows."""
    flat = CompressedNeighbors(ReconstructiveHashing(248, random_state=0), metric="cosine").fit(X)
    both = [partial(search_ours, one, X, queries, *setting) for one in (index, flat)]
    seconds = [numpy_seconds(work)["numpy_seconds"] for work in both]
    yield {
        "work": "a batch without numba, beside the flat scan",
        "ours": seconds[0],
        "other": seconds[1],
    }
    for fraction in (0.01, 0.5):
        mask = np.random.default_rng(0).random(len(X)) < fraction
        truth = np.flatnonzero(mask)[exact_neighbors(queries, X[mask], K)]
        both = [
            partial(search_ours, one, X, queries, None, 50, where=mask) for one in (index, flat)
        ]
        yield compared(f"a batch with {fraction:.0%} allowed, beside the flat scan", both, truth)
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
    searches = {}
    built = {}
    for name, recipe in progress(RECIPES.items()):
        recipe = recipe.format(cells=64 if options.quick else 2048)
        searches[name], built[name] = build_faiss(recipe, options.folder, X)

    hasher = ReconstructiveHashing(232, random_state=0)
    index = CompressedNeighbors(hasher, n_neighbors=K, metric="cosine", n_cells="auto")
    built[OURS] = {"build": timed(index.fit, X)[1], "cells": index.n_cells_}
    tracemalloc.start()
    twin = copy.deepcopy(index)
    twin.kneighbors(queries[:1], rerank=X)
    built[OURS]["bytes"] = tracemalloc.get_traced_memory()[0] / len(X)
    tracemalloc.stop()
    del twin
    searches[OURS] = partial(search_ours, index, X)

    rows = [
        row | built[name]
        for name, search in searches.items()
        for row in worth_timing(list(sweep(name, search, queries, truth)))
    ]
    searches[DEFAULTS] = lambda asked, *_: index.kneighbors(asked, K, False, rerank=X)
    found = recall(searches[DEFAULTS](queries), truth)
    setting = {"probes": index.n_probes_, "candidates": 5 * K}
    rows.append({"method": DEFAULTS, "recall": found} | setting | built[OURS])
    time_in_turns(rows, searches, queries)
    yield from rows
    if is_largest:
        enough = (row for row in rows if row["method"] == OURS and row["recall"] >= LEVELS[0])
        best = max(enough, key=lambda row: row["rate"])
        yield from beside_flat(index, X, queries, (best["probes"], best["candidates"]))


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


def quickest_settings(frame: pd.DataFrame) -> Iterator[Row]:
    """For each size, recall and method: its times, also over the best inverted file's."""
    for (n_rows, runs), level in product(frame.groupby("rows"), LEVELS):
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
    is_curve = (frame.rows == frame.rows.max()) & (frame.method != DEFAULTS)
    draw_curves(frame[is_curve], figures / "recall-speed.png")
    speeds = {
        "recall": "{recall:.3f}",
        "queries a second": "{rate:,.0f} ({batch_ratio:.2f})",
        "one query, ms": "{single:.2f} ({single_ratio:.2f})",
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
    quickest = pd.DataFrame(quickest_settings(frame))
    return {
        "ann": listing(quickest, ["size", "at recall", "method"], speeds),
        "ann, other work": listing(beside, "work", others),
    }
