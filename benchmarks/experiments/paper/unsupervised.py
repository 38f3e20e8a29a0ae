"""Hashing without labels: against ITQ, LSH, AGH and DGH, by class and by Euclidean neighbours."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.decomposition import PCA

from benchmarks.baselines import projections
from benchmarks.baselines.common import sign
from benchmarks.baselines.quantizers import exact_neighbors
from benchmarks.baselines.relaxed import alternating_maximization, relaxation
from benchmarks.data import Split
from benchmarks.harness import Options, Row, listing, pivot, progress, timed
from benchmarks.harness.scoring import (
    BITS,
    DATA_SETS,
    comparison_figure,
    retrieval,
    violations,
)
from mgbo_hash import SpectralHashing
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.graph import AnchorGraph
from mgbo_hash.encoders.smoothing import smooth_codes
from mgbo_hash.encoders.stored.similarities import anchor_weights
from mgbo_hash.features.nearest import nearest_rows
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.optimize import LowRank, solve

WHOLE_METHODS = {
    "ITQ": projections.itq,
    "faiss ITQ": projections.faiss_itq,
    "faiss LSH": projections.faiss_lsh,
}
Entry = tuple[str, np.ndarray, np.ndarray, np.ndarray, float]


class SharedGraph:
    """One anchor graph and hash function for AGH, DGH and MGBO, so that only the codes differ."""

    def __init__(self, data: Split, seed: int) -> None:
        pca = PCA(64, svd_solver="covariance_eigh").fit(data.X)
        points, self.rng = pca.transform(data.X), np.random.default_rng(seed)
        anchors = find_anchors(points, min(2000, len(points) // 3), self.rng)
        self.graph = graph = AnchorGraph.build(points, np.ones(len(points), np.float32), anchors, 3)
        nearest = nearest_rows(pca.transform(data.X_query), graph.anchors, 3)
        self.query_weights = anchor_weights(*nearest, graph.bandwidth, len(graph.anchors))
        self.objective = LowRank(graph.factor())

    def eigenvectors(self, bits: int) -> np.ndarray:
        F, m = self.objective.F, len(self.graph.anchors)
        values, vectors = linalg.eigh((F.T @ F).toarray(), subset_by_index=(m - bits - 1, m - 2))
        return F @ (vectors / np.sqrt(values))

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
            codes, seconds = timed(solver)
            for label, diffusion in [(name, 0), (f"{name} + embedding", "auto")]:
                at_anchors = self.graph.mean_codes(codes)
                P = smooth_codes(
                    at_anchors, self.graph.affinity(), diffusion, self.rng, links=self.graph.links()
                )
                yield label, sign(self.query_weights @ P), sign(self.graph.Z @ P), codes, seconds


def entries(data: Split, graph: SharedGraph, bits: int, seed: int) -> Iterator[Entry]:
    """Each method's name, query codes, database codes, training codes and seconds.

    The time of a whole method, ours too, is that of fitting and of encoding all rows.
    """
    for affinity in ("anchors", "linear"):
        hasher = SpectralHashing(bits, affinity=affinity, random_state=seed)
        database, fitting = timed(hasher.fit_transform, data.X)
        queries, encoding = timed(hasher.transform, data.X_query)
        yield (
            f"SpectralHashing, {affinity}",
            queries,
            database,
            hasher.training_codes_,
            fitting + encoding,
        )
    yield from graph.entries(bits)
    for name, method in WHOLE_METHODS.items():
        (queries, database), seconds = timed(method, data, bits, seed)
        yield name, queries, database, database, seconds


def measure(options: Options) -> Iterator[Row]:
    for name, seed in progress(product(DATA_SETS, options.seeds)):
        data = options.split(name, seed, unseen=True)
        graph, n = SharedGraph(data, seed), len(data.y_query) - data.n_unseen
        truth = exact_neighbors(data.X_query[:n], data.X, 100)
        for bits in progress(BITS[:2] if options.quick else BITS):
            for method, queries, database, codes, seconds in entries(data, graph, bits, seed):
                row = {
                    "data": name,
                    "bits": bits,
                    "seed": seed,
                    "method": method,
                    "seconds": seconds,
                }
                row["recall"] = neighbor_recall(queries[:n], database, truth, k=1000)
                yield row | retrieval(data, queries, database) | violations(codes)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    comparison_figure(
        frame[~frame.method.isin(["MGBO", "AGH", "noise", "faiss LSH"])],
        figures / "unsupervised.png",
    )
    columns = {
        "MAP, training rows": "{map:.3f}",
        "MAP": "{unseen:.3f} ± {unseen_sd:.3f}",
        "precision at 100": "{p100:.3f}",
        "violation, training codes": "{orthogonality:,.0f}",
        "violation, encoded rows": "{encoded_orthogonality:,.0f}",
        "seconds": "{seconds:.1f}",
    }
    longest = frame[frame.bits == frame.bits.max()]
    linear = frame[frame.method.str.contains("Spectral|ITQ|LSH") & (frame.bits >= 32)]
    return {
        f"unsupervised, {name}": listing(rows, "method", columns)
        for name, rows in longest.groupby("data")
    } | {
        "unsupervised, short": pivot(
            frame[frame.bits == frame.bits.min()],
            "method",
            "data",
            "{unseen:.3f} ± {unseen_sd:.3f}",
        ),
        "Euclidean recall": pivot(
            linear, "method", ["data", "bits"], "{recall:.3f} ± {recall_sd:.3f}"
        ),
    }
