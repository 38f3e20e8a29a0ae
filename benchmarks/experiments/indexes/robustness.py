"""Inner products among rows of unequal length, and the warning about drift."""

import copy
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.data.embeddings import banking77_texts, wordnet_texts
from benchmarks.harness import Options, Row, listing, progress
from mgbo_hash import CompressedNeighbors, DriftWarning, ReconstructiveHashing

K, TRAINING_ROWS, NEW_ROWS, BATCH = 10, 8000, 3000, 20


def inner_products(options: Options) -> Iterator[Row]:
    counts = TfidfVectorizer(norm=None, dtype=np.float32).fit_transform(
        wordnet_texts(options.folder)[0]
    )
    X = np.random.default_rng(0).permutation(
        TruncatedSVD(128, random_state=0).fit_transform(counts)
    )
    queries, training, unseen = np.split(
        X[: 9000 if options.quick else None], [1000, 5000 if options.quick else 33_768]
    )
    truth = faiss.knn(queries, unseen, K, faiss.METRIC_INNER_PRODUCT)[1]
    for n_bytes in (16, 32):
        theirs = faiss.index_factory(128, f"OPQ{n_bytes},PQ{n_bytes}np", faiss.METRIC_INNER_PRODUCT)
        theirs.train(training)
        theirs.add(unseen)
        found = {"faiss OPQ": theirs.search(queries, 5 * K)[1]}
        for method, cells, side in [("flat", None, 5), ("cells", "auto", 7)]:
            hasher = ReconstructiveHashing(8 * (n_bytes - side), random_state=0)
            index = CompressedNeighbors(hasher, metric="inner_product", n_cells=cells).fit(training)
            found[method] = index.clear().partial_fit(unseen).kneighbors(queries, 5 * K)[1]
        for method, lists in found.items():
            scores = {"recall": recall(lists[:, :K], truth), "reranked": recall(lists, truth)}
            yield {"method": method, "bytes": str(n_bytes)} | scores


def appended(empty: Any, rows: np.ndarray) -> Row:
    """The recall of some rows among themselves, and how many came before the first warning."""
    index, n_silent = copy.copy(empty), np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DriftWarning)
        for start in range(0, len(rows) - 300, BATCH):
            index.partial_fit(rows[start : start + BATCH])
            n_silent = np.fmin(n_silent, start + BATCH) if caught else n_silent
    truth = exact_neighbors(rows[-300:], rows[: index.n_samples_fit_], K)
    return {"recall": recall(index.kneighbors(rows[-300:], K)[1], truth), "warned": n_silent}


def drift(options: Options) -> Iterator[Row]:
    splits = {name: options.split(name) for name in ("BANKING77", "WordNet", "MNIST", "CIFAR-10")}
    texts = np.random.default_rng(0).permutation(banking77_texts(options.folder)[0])
    words = TfidfVectorizer().fit_transform(texts)
    other_model = normalize(TruncatedSVD(384, random_state=0).fit_transform(words))
    for (name, data), cells in progress(product(splits.items(), (None, "auto"))):
        is_known = data.y % 3 > 0
        known, size = data.X[is_known], min(TRAINING_ROWS, is_known.sum() * 2 // 3)
        index = CompressedNeighbors(ReconstructiveHashing(128, random_state=0), n_cells=cells)
        index.fit(known[:size]).clear()
        alike = known[size:][:NEW_ROWS]
        shifts = {"none": alike, "held-out classes": data.X[~is_known][: len(alike)]}
        if name == "BANKING77":
            shifts |= {"another model": other_model, "WordNet": splits["WordNet"].X}
        if name in ("BANKING77", "MNIST"):
            shifts |= {"half the scale": alike / 2, "twice the scale": 2 * alike}
        scores = {shift: appended(index, rows[: len(alike)]) for shift, rows in shifts.items()}
        for shift, row in scores.items():
            cell = {"data": name, "index": "cells" if cells else "flat", "shift": shift}
            yield cell | row | {"cost": scores["none"]["recall"] - row["recall"]}


def measure(options: Options) -> Iterator[Row]:
    yield from inner_products(options)
    yield from drift(options)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {"recall lost": "{cost:.2f}", "rows until the warning": "{warned:.0f}"}
    tables = [
        listing(rows, ["data", "shift"], columns).add_prefix(f"{kind}: ")
        for kind, rows in frame.groupby("index", sort=False)
    ]
    return {
        "inner product": listing(
            frame, ["bytes", "method"], {"recall@10": "{recall:.3f}", "re-ranked": "{reranked:.3f}"}
        ),
        "drift": pd.concat(tables, axis=1),
    }
