"""What known pairs buy `SpectralHashing`, beside other uses of the same pairs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from sklearn.decomposition import PCA

from benchmarks.baselines.common import sign
from benchmarks.baselines.relaxed import itq_rotation
from benchmarks.data import Split
from benchmarks.data.graphs import adjacency, class_pairs, cora, incidence, with_wrong_pairs
from benchmarks.experiments.ablation import NOISE
from benchmarks.harness import Options, Row, cells, pivot, with_spread
from benchmarks.harness.scoring import unseen_map
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing

N_BITS = 64
TRAINING_ROWS = 6000
CORA_TRAINING_ROWS = 1800
N_PAIRS = (300, 3000)
WRONG_FRACTION = 0.1


def ours(data: Split, pairs: np.ndarray, seed: int, **settings: Any) -> float:
    hasher = SpectralHashing(N_BITS, random_state=seed, **settings)
    hasher.fit(data.X, links=incidence(pairs, len(data.y)))
    return unseen_map(data, hasher.transform(data.X_query))


def pairs_as_classes(data: Split, pairs: np.ndarray, seed: int) -> Iterator[float]:
    """Rows that pairs connect are a class. A score for each setting."""
    _, classes = connected_components(adjacency(pairs, len(data.y)))
    is_linked = np.bincount(classes)[classes] > 1
    for detail in (0, 0.5):
        hasher = SupervisedDiscreteHashing(N_BITS, detail=detail, random_state=seed)
        hasher.fit(data.X[is_linked], classes[is_linked])
        yield unseen_map(data, hasher.transform(data.X_query))


def cca_itq(data: Split, pairs: np.ndarray, seed: int) -> Iterator[float]:
    """Canonical correlation of the pairs' two ends, then ITQ. A score for each setting."""
    pca = PCA(128, random_state=seed).fit(data.X)
    points, queries = pca.transform(data.X), pca.transform(data.X_query)
    cross = points[pairs[:, 0]].T @ points[pairs[:, 1]]
    ends = points[pairs.ravel()]
    scatter = ends.T @ ends
    rng = np.random.default_rng(seed)
    for ridge in (0.1, 1, 10):
        damping = ridge * scatter.diagonal().mean() * np.eye(len(scatter))
        correlations, axes = linalg.eigh(cross + cross.T, scatter + damping)
        for power in (0, 1, 2):
            weights = (axes * correlations.clip(1e-6) ** power)[:, -N_BITS:]
            rotation = itq_rotation(points @ weights, rng, 50)
            yield unseen_map(data, sign(queries @ weights @ rotation))


def rows_and_pairs(options: Options, name: str, seed: int) -> tuple[Split, dict[str, np.ndarray]]:
    """The split, and each set of pairs among its training rows."""
    if name == "Cora":
        X, y, citations = cora(options.folder)
        known, new = np.split(np.random.default_rng(seed).permutation(len(y)), [CORA_TRAINING_ROWS])
        pairs = np.column_stack(sparse.triu(adjacency(citations)[known][:, known]).nonzero())
        data = Split(X[known], y[known], X[new], y[new], n_unseen=2 * len(new) // 3)
        return data, {"citations": pairs}
    data = options.split(name, seed, unseen=True)
    X, y = data.X[:TRAINING_ROWS], data.y[:TRAINING_ROWS]
    data = Split(X, y, data.X_query, data.y_query, data.n_unseen)
    return data, {f"{count:,}": class_pairs(y, count, seed) for count in N_PAIRS}


def run_cell(options: Options, data: str, seed: int) -> Iterator[Row]:
    split, sets_of_pairs = rows_and_pairs(options, data, seed)
    without = ours(split, np.empty((0, 2), int), seed)
    for name, pairs in sets_of_pairs.items():
        spoiled = with_wrong_pairs(pairs, WRONG_FRACTION, len(split.y), seed)
        scores = {
            "no links": without,
            "links": ours(split, pairs, seed),
            "links, a tenth of them wrong": ours(split, spoiled, seed),
            "links, noise codes": ours(split, pairs, seed, **NOISE),
            "pairs as classes": max(pairs_as_classes(split, pairs, seed)),
            "canonical correlation, ITQ": max(cca_itq(split, pairs, seed)),
        }
        for method, score in scores.items():
            yield {"pairs": name, "method": method, "map": score}


def measure(options: Options) -> Iterator[Row]:
    names = ["MNIST"] if options.quick else ["MNIST", "BANKING77", "Cora"]
    return options.in_parallel(run_cell, cells(data=names, seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    return {"known links": pivot(frame, "method", ["data", "pairs"], with_spread("map"))}
