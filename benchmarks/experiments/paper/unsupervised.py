"""Hashing without labels: against ITQ, LSH, AGH and DGH, by class and by Euclidean neighbours."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.linalg import eigsh
from sklearn.decomposition import PCA

from benchmarks.baselines import projections
from benchmarks.baselines.common import sign
from benchmarks.baselines.quantizers import exact_neighbors
from benchmarks.baselines.relaxed import alternating_maximization, relaxation
from benchmarks.data import Split
from benchmarks.harness import Options, Row, cells, listing, pivot, with_spread
from benchmarks.harness.scoring import (
    BITS,
    DATA_SETS,
    UNSEEN_MAP,
    precision_figure,
    retrieval,
    violations,
)
from mgbo_hash import SpectralHashing
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.hashers.anchors.graph import anchor_weights, build_graph
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.optimize import LowRank, solve

WHOLE_METHODS = {
    "ITQ": projections.itq,
    "faiss ITQ": projections.faiss_itq,
    "faiss LSH": projections.faiss_lsh,
}
IN_THE_FIGURE = ["SpectralHashing, anchors", "SpectralHashing, linear", "AGH", "DGH", "ITQ"]

# A method's name, and its codes of the queries, of the database and of the training rows.
Entry = tuple[str, np.ndarray, np.ndarray, np.ndarray]


class SharedGraph:
    """One anchor graph and hash function for AGH, DGH and MGBO, so that only the codes differ."""

    def __init__(self, data: Split, seed: int) -> None:
        pca = PCA(64, svd_solver="covariance_eigh").fit(data.X)
        points, self.rng = pca.transform(data.X), np.random.default_rng(seed)
        self.graph = graph = build_graph(points, self.rng)
        queries = pca.transform(data.X_query)
        nearest = nearest_rows(queries, graph.anchors, graph.indices.shape[1], graph.offsets)
        self.query_weights = anchor_weights(*nearest, graph.bandwidth, len(graph.anchors))
        self.objective = LowRank(graph.factor())

    def eigenvectors(self, bits: int) -> np.ndarray:
        """The leading ones, after the constant."""
        F = self.objective.F
        values, vectors = eigsh(F.T @ F, bits + 1, v0=np.ones(F.shape[1]))
        return F @ (vectors / np.sqrt(values))[:, :-1]

    def entries(self, bits: int) -> Iterator[Entry]:
        n = self.graph.Z.shape[0]
        solvers = {
            "MGBO": lambda: solve(self.objective, n, bits, random_state=self.rng).codes,
            "AGH": lambda: relaxation(self.eigenvectors(bits)),
            "DGH": lambda: alternating_maximization(
                self.objective, self.eigenvectors(bits), self.rng
            ),
            "noise": lambda: sign(self.rng.standard_normal((n, bits))),
        }
        for name, solver in solvers.items():
            codes = solver()
            for label, diffusion in [(name, 0), (f"{name} + embedding", "auto")]:
                at_anchors = self.graph.mean_codes(codes)
                P = smooth_codes(at_anchors, self.graph.sharp_affinity(), diffusion, self.rng)
                yield label, sign(self.query_weights @ P), sign(self.graph.Z @ P), codes


def entries(data: Split, bits: int, seed: int) -> Iterator[Entry]:
    for affinity in ("anchors", "linear"):
        hasher = SpectralHashing(bits, affinity=affinity, random_state=seed)
        database = hasher.fit_transform(data.X)
        queries = hasher.transform(data.X_query)
        yield f"SpectralHashing, {affinity}", queries, database, hasher.training_codes_
    yield from SharedGraph(data, seed).entries(bits)
    for name, method in WHOLE_METHODS.items():
        queries, database = method(data, bits, seed)
        yield name, queries, database, database


def run_cell(options: Options, data: str, bits: int, seed: int) -> Iterator[Row]:
    split = options.split(data, seed, unseen=True)
    n_queries = len(split.y_query) - split.n_unseen
    truth = exact_neighbors(split.X_query[:n_queries], split.X_query[n_queries:], 10)
    for method, held_out, database, training_codes in entries(split, bits, seed):
        queries, unseen = np.split(held_out, [n_queries])
        row = {"method": method, "recall": neighbor_recall(queries, unseen, truth, k=100)}
        yield row | retrieval(split, held_out, database) | violations(training_codes)


def measure(options: Options) -> Iterator[Row]:
    return options.in_parallel(run_cell, cells(data=DATA_SETS, bits=BITS, seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    longest = frame[frame.bits == frame.bits.max()]
    precision_figure(longest[longest.method.isin(IN_THE_FIGURE)], figures / "unsupervised.png")
    columns = {
        "MAP": "{unseen:.3f}",
        "training codes": "{orthogonality:,.0f}",
        "encoded rows": "{encoded_orthogonality:,.0f}",
    }
    whole_methods = longest[longest.method.str.contains("Spectral|ITQ|LSH")]
    return {
        "unsupervised": pivot(frame, "method", ["data", "bits"], UNSEEN_MAP),
        "unsupervised violations": listing(longest[longest.data == "MNIST"], "method", columns),
        "Euclidean recall": pivot(whole_methods, "method", "data", with_spread("recall")),
    }
