"""Inner products among rows of unequal length, and the refusal of drift."""

import copy
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize

from benchmarks.baselines.quantizers import recall
from benchmarks.data.embeddings import banking77_texts, wordnet_texts
from benchmarks.harness import Options, Row, cells, listing, with_spread
from mgbo_hash import CompressedNeighbors, DriftWarning, ReconstructiveHashing

K = 10
TRAINING_ROWS = 8000
NEW_ROWS = 3000
BATCH = 20
N_CELLS = {"one cell": None, "cells": "auto"}
# Under inner product, a row keeps this many bytes beside its code.
SIDE_BYTES = {"one cell": 6, "cells": 12}


@cache
def factors(folder: Path | None) -> np.ndarray:
    """128 factors of WordNet's TF-IDF matrix, shuffled. Their lengths differ widely."""
    texts, _ = wordnet_texts(folder)
    counts = TfidfVectorizer(norm=None, dtype=np.float32).fit_transform(texts)
    X = TruncatedSVD(128, random_state=0).fit_transform(counts)
    return np.random.default_rng(0).permutation(X)


def inner_products(options: Options, bytes: str, method: str, seed: int = 0) -> Iterator[Row]:
    X = factors(options.folder)[: 9000 if options.quick else None]
    queries, training, unseen = np.split(X, [1000, 5000 if options.quick else 33_768])
    if method == "faiss OPQ":
        index = faiss.index_factory(128, f"OPQ{bytes},PQ{bytes}np", faiss.METRIC_INNER_PRODUCT)
        index.train(training)
        index.add(unseen)
        _, found = index.search(queries, 5 * K)
    else:
        hasher = ReconstructiveHashing(8 * (int(bytes) - SIDE_BYTES[method]), random_state=seed)
        index = CompressedNeighbors(
            hasher, metric="inner_product", n_cells=N_CELLS[method], random_state=seed
        )
        _, found = index.fit(training).clear().partial_fit(unseen).kneighbors(queries, 5 * K)
    _, truth = faiss.knn(queries, unseen, K, faiss.METRIC_INNER_PRODUCT)
    yield {"recall": recall(found[:, :K], truth), "reranked": recall(found, truth)}


def is_refused(empty: Any, batches: list[np.ndarray]) -> float:
    index = copy.copy(empty)
    try:
        for batch in batches:
            index.partial_fit(batch)
    except DriftWarning:
        return 1.0
    return 0.0


def appended(empty: Any, rows: np.ndarray) -> Row:
    """The recall of some rows among themselves, and whether they can be appended."""
    return {
        "recall": empty.score(rows),
        "at_once": is_refused(empty, [rows]),
        "in_batches": is_refused(empty, np.array_split(rows, len(rows) // BATCH)),
    }


def drift(options: Options, data: str, index: str, seed: int) -> Iterator[Row]:
    split = options.split(data, seed)
    is_known = split.y % 3 > 0
    known = split.X[is_known]
    n_training = min(TRAINING_ROWS, len(known) * 2 // 3)
    hasher = ReconstructiveHashing(128, random_state=seed)
    empty = CompressedNeighbors(hasher, n_neighbors=K, n_cells=N_CELLS[index], random_state=seed)
    empty.fit(known[:n_training]).clear()

    alike = known[n_training:][:NEW_ROWS]
    shifts = {"none": alike, "held-out classes": split.X[~is_known]}
    if data == "BANKING77":
        texts = np.random.default_rng(seed).permutation(banking77_texts(options.folder)[0])
        words = TfidfVectorizer().fit_transform(texts)
        shifts["another model"] = normalize(TruncatedSVD(384, random_state=0).fit_transform(words))
        shifts["WordNet"] = options.split("WordNet", seed).X
    if data in ("BANKING77", "MNIST"):
        shifts |= {"half the scale": alike / 2, "twice the scale": 2 * alike}
        shifts["a sixteenth of the scale"] = alike / 16
    scores = {shift: appended(empty, rows[: len(alike)]) for shift, rows in shifts.items()}
    for shift, row in scores.items():
        yield {"shift": shift, "kept": row["recall"] / scores["none"]["recall"]} | row


def measure(options: Options) -> Iterator[Row]:
    grid = cells(bytes=["16", "32"], method=["faiss OPQ"])
    grid += cells(bytes=["16", "32"], method=N_CELLS, seed=options.seeds)
    yield from options.in_parallel(
        inner_products, grid, is_baseline=lambda cell: cell["method"] == "faiss OPQ"
    )
    names = ("BANKING77", "WordNet", "MNIST", "CIFAR-10")
    yield from options.in_parallel(drift, cells(data=names, index=N_CELLS, seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    drift_columns = {
        "recall kept": "{kept:.2f}",
        "refused at once": "{at_once:.0%}",
        "in batches": "{in_batches:.0%}",
    }
    tables = [
        listing(rows, ["data", "shift"], drift_columns).add_prefix(f"{kind}: ")
        for kind, rows in frame.groupby("index", sort=False)
    ]
    recall_columns = {"recall@10": with_spread("recall"), "re-ranked": "{reranked:.3f}"}
    by_size = frame.sort_values("bytes", kind="stable")
    return {
        "inner product": listing(by_size, ["bytes", "method"], recall_columns),
        "drift": pd.concat(tables, axis=1),
    }
