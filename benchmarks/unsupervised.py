"""Hashing without labels: against ITQ, LSH, AGH and DGH, by class and by Euclidean neighbours."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

from benchmarks.data import Split
from benchmarks.harness import Options, Row, pivot, progress, run, timed
from benchmarks.rivals import projections
from benchmarks.rivals.common import sign
from benchmarks.rivals.relaxed import alternating_maximization, relaxation
from benchmarks.scoring import BITS, DATA_SETS, comparison_figure, retrieval, violations
from mgbo_hash import SpectralHashing
from mgbo_hash.estimators.anchors import find_anchors
from mgbo_hash.estimators.graph import AnchorGraph
from mgbo_hash.estimators.kernels import anchor_weights, nearest_anchors
from mgbo_hash.metrics import neighbor_recall
from mgbo_hash.optimize import LowRank, solve

WHOLE_METHODS = {
    "ITQ": projections.itq,
    "faiss ITQ": projections.faiss_itq,
    "faiss LSH": projections.faiss_lsh,
    "aghasher": projections.aghasher,
}
Entry = tuple[str, np.ndarray, np.ndarray, np.ndarray, float]


class SharedGraph:
    """One anchor graph and hash function for AGH, DGH and MGBO, so that only the codes differ."""

    def __init__(self, data: Split) -> None:
        pca = PCA(64, svd_solver="covariance_eigh").fit(data.X)
        points, self.rng = pca.transform(data.X), np.random.default_rng(0)
        anchors = find_anchors(points, min(2000, len(points) // 3), self.rng)
        self.graph = graph = AnchorGraph.build(points, np.ones(len(points), np.float32), anchors, 3)
        nearest = nearest_anchors(pca.transform(data.X_query), graph.anchors, 3)
        self.query_weights = anchor_weights(*nearest, graph.bandwidth, len(graph.anchors))
        self.objective = LowRank(graph.factor())

    def eigenvectors(self, bits: int) -> np.ndarray:
        F, m = self.objective.F, len(self.graph.anchors)
        values, vectors = linalg.eigh((F.T @ F).toarray(), subset_by_index=(m - bits - 1, m - 2))
        return F @ (vectors / np.sqrt(values))

    def entries(self, bits: int) -> Iterator[Entry]:
        n = self.graph.Z.shape[0]
        solvers = {
            "MGBO": lambda: solve(self.objective, n, bits, random_state=0).codes,
            "AGH": lambda: relaxation(self.eigenvectors(bits)),
            "DGH": lambda: alternating_maximization(
                self.objective, self.eigenvectors(bits), self.rng
            ),
        }
        for name, solver in solvers.items():
            codes, seconds = timed(solver)
            for label, diffusion in [(name, 0), (f"{name} + diffusion", "auto")]:
                P = self.graph.anchor_codes(codes, diffusion)
                yield label, sign(self.query_weights @ P), sign(self.graph.Z @ P), codes, seconds


def entries(data: Split, graph: SharedGraph, bits: int) -> Iterator[Entry]:
    """Each method's name, query codes, database codes, training codes and seconds."""
    for affinity in ("anchors", "linear"):
        hasher, seconds = timed(
            SpectralHashing(bits, affinity=affinity, random_state=0).fit, data.X
        )
        encoded = hasher.transform(data.X_query), hasher.transform(data.X)
        yield f"SpectralHashing, {affinity}", *encoded, hasher.training_codes_, seconds
    yield from graph.entries(bits)
    for name, method in WHOLE_METHODS.items():
        (queries, database), seconds = timed(method, data, bits, 0)
        yield name, queries, database, database, seconds


def measure(options: Options) -> Iterator[Row]:
    for name in DATA_SETS:
        data = options.split(name)
        graph = SharedGraph(data)
        truth = NearestNeighbors(n_neighbors=100).fit(data.X).kneighbors(data.X_query)[1]
        for bits in progress(BITS[:2] if options.quick else BITS):
            for method, queries, database, codes, seconds in entries(data, graph, bits):
                row = {"data": name, "bits": bits, "method": method, "seconds": seconds}
                row["recall"] = neighbor_recall(queries, database, truth, k=1000)
                row["encoded_orthogonality"] = violations(database)["orthogonality"]
                yield row | retrieval(data, queries, database) | violations(codes)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    comparison_figure(frame[~frame.method.str.contains("diffusion")], figures / "unsupervised.png")
    cell = "{balance:,.0f} / {orthogonality:,.0f} ({encoded_orthogonality:,.0f}); "
    cell += "{map:.3f}; {seconds:.1f} s"
    linear = frame[frame.method.str.contains("Spectral|ITQ|LSH") & frame.bits.isin([32, 64, 128])]
    return {
        f"unsupervised, {name}": pivot(
            frame[frame.data == name], "method", "bits", "{map:.3f} / {p500:.3f}"
        )
        for name in DATA_SETS
    } | {
        "unsupervised violations": pivot(
            frame[frame.bits == min(64, frame.bits.max())], "method", "data", cell
        ),
        "Euclidean recall": pivot(linear, "method", ["data", "bits"], "{recall:.3f}"),
    }


if __name__ == "__main__":
    run("unsupervised", measure, report)
