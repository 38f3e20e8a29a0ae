"""Recall against queries a second on a million token vectors, in the manner of ann-benchmarks."""

import copy
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.data import tokens
from benchmarks.data.cache import cache
from benchmarks.harness import Options, Row, listing, median_seconds, progress, timed
from benchmarks.harness.scoring import style
from benchmarks.harness.timing import numpy_seconds
from mgbo_hash import CompressedNeighbors, ReconstructiveHashing, search_backend

OURS, K = "CompressedNeighbors", 10
RECIPES = {
    "faiss IVF, PQ fast scan": "OPQ64,IVF{cells},PQ64x4fsr",
    "faiss IVF, RaBitQ fast scan": "RR384,IVF{cells},RaBitQfs",
    "faiss HNSW": "HNSW16",
}
PROBES, CANDIDATES = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256), (30, 40, 50, 100, 200, 600)
EF_SEARCH, LEVELS = (16, 24, 32, 48, 64, 96, 128, 256), (0.95, 0.99)
# faiss trains on as many rows as our own fit samples.
TRAINING_ROWS, SINGLE_QUERIES = 163_840, 100
ROUNDS, LEAST_RECALL = 3, 0.9

# From queries, and the probes and candidates, their neighbours.
Search = Callable[[np.ndarray, int, int], np.ndarray]


@cache(ignore=["X"])
def trained_faiss(recipe: str, X: np.ndarray, n_rows: int) -> tuple[np.ndarray, float]:
    """The serialised index, and the seconds that it took to build."""
    index = faiss.index_factory(384, recipe, faiss.METRIC_INNER_PRODUCT)
    seconds = timed(index.train, X[:TRAINING_ROWS])[1] + timed(index.add, X)[1]
    return faiss.serialize_index(index), seconds


def build_faiss(recipe: str, X: np.ndarray) -> tuple[Search, Row]:
    data, seconds = trained_faiss(recipe, X, len(X))
    index, row = faiss.deserialize_index(data), {"build": seconds, "bytes": len(data) / len(X)}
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
            if found < last + 0.002:
                break
            last = found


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


def measure(options: Options) -> Iterator[Row]:
    if search_backend() != "numba":
        raise SystemExit("This experiment needs the extra 'fast'.")
    X, queries = tokens(options.folder, 20_000 if options.quick else 1_000_000)
    truth = exact_neighbors(queries, X, K)
    searches, built = {}, {}
    for name, recipe in progress(RECIPES.items()):
        searches[name], built[name] = build_faiss(
            recipe.format(cells=64 if options.quick else 2048), X
        )

    index = CompressedNeighbors(
        ReconstructiveHashing(232, random_state=0), metric="cosine", n_cells="auto"
    )
    built[OURS] = {"build": timed(index.fit, X)[1], "cells": index.n_cells_}
    tracemalloc.start()
    twin = copy.deepcopy(index)
    twin.kneighbors(queries[:1])
    built[OURS]["bytes"] = tracemalloc.get_traced_memory()[0] / len(X)
    tracemalloc.stop()
    searches[OURS] = partial(search_ours, index, X)

    rows = [
        row | built[name]
        for name, search in searches.items()
        for row in sweep(name, search, queries, truth)
        if row["recall"] >= LEAST_RECALL
    ]
    time_in_turns(rows, searches, queries)
    yield from rows
    both = [partial(search_ours, index, X, queries, one, 50) for one in (None, index.n_cells_)]
    yield compared(f"a batch with the automatic {index.n_probes_} probes, beside all", both, truth)
    enough = (row for row in rows if row["method"] == OURS and row["recall"] >= LEVELS[0])
    best = max(enough, key=lambda row: row["rate"])
    yield from beside_flat(index, X, queries, (best["probes"], best["candidates"]))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    figure, best = Figure((7.5, 4.4), layout="constrained"), []
    ax = figure.subplots()
    for number, (method, rows) in enumerate(frame.iloc[::-1].groupby("method", sort=False)):
        rows = rows.sort_values("rate", ascending=False)
        front = rows[rows.recall >= rows.recall.cummax()]
        ax.plot(
            front.recall,
            front.rate,
            label=f"{method}: {rows.bytes.min():,.0f} bytes a row",
            **style(number),
        )
        for level in LEVELS:
            if len(enough := rows[rows.recall >= level]):
                best.append(
                    enough.iloc[0].to_dict() | {"level": level, "single": enough.single.min()}
                )
    ax.set(
        xlabel="Recall@10 after re-ranking",
        ylabel="Queries a second",
        yscale="log",
        xlim=(LEAST_RECALL, 1),
    )
    ax.grid(alpha=0.3, which="both")
    ax.legend(loc="lower left")
    figure.savefig(figures / "recall-speed.png", dpi=100)
    speeds = {
        "queries a second": "{rate:,.0f}",
        "one query, ms": "{single:.2f}",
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
    table = (
        pd.DataFrame(best)
        .sort_values("level", kind="stable")
        .rename(columns={"level": "at recall"})
    )
    return {
        "ann": listing(table, ["at recall", "method"], speeds),
        "ann, other work": listing(
            frame.assign(ms=1000 * frame.ours, ratio=frame.ours / frame.other), "work", others
        ),
    }
