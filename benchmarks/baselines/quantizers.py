"""Ways to compress vectors, behind one interface: fit, encode, and rank for float queries."""

import copy
import pickle
import sys
from typing import Any

import faiss
import numpy as np

from mgbo_hash import CompressedNeighbors, HammingNeighbors, pack_codes

ALL_CELLS = 2**16


def exact_neighbors(queries: np.ndarray, rows: np.ndarray, k: int) -> np.ndarray:
    """The k nearest rows by Euclidean distance."""
    return faiss.knn(queries, rows, k)[1]


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    """The fraction of the true neighbours that are among the found ones."""
    return float((found[:, :, None] == truth[:, None]).sum() / truth.size)


class Decoded:
    """One of our hashers, in a `CompressedNeighbors`; under cosine for rows of unit length."""

    def __init__(self, hasher: Any, n_cells: str | None, seed: int = 0) -> None:
        self.index = CompressedNeighbors(hasher, n_cells=n_cells, random_state=seed)

    def fit(self, X: np.ndarray) -> None:
        is_unit = np.allclose(np.linalg.norm(X, axis=1), 1)
        self.index.set_params(metric="cosine" if is_unit else "euclidean").fit(X).clear()
        self.model_bytes = len(pickle.dumps(self.index))

    def encode(self, X: np.ndarray) -> None:
        # The table of the cells' starts, which one row brings, does not grow with the rows.
        fixed_size = sys.getsizeof(copy.copy(self.index).partial_fit(X[:1]))
        self.index.partial_fit(X)
        self.n_bytes = round((sys.getsizeof(self.index) - fixed_size) / len(X))

    def rankings(self, queries: np.ndarray, k: int) -> list[np.ndarray]:
        return [self.index.kneighbors(queries, k, return_distance=False, n_probes=ALL_CELLS)]


class Hamming:
    """Any hasher, with the queries rounded to codes too."""

    def __init__(self, hasher: Any) -> None:
        self.hasher = hasher

    def fit(self, X: np.ndarray) -> None:
        self.hasher.fit(X)

    def encode(self, X: np.ndarray) -> None:
        self.codes = pack_codes(self.hasher.transform(X))
        self.n_bytes = self.codes.shape[1]

    def rankings(self, queries: np.ndarray, k: int) -> list[np.ndarray]:
        index = HammingNeighbors(k).fit(self.codes)
        return [index.kneighbors(self.hasher.transform(queries), return_distance=False)]


class Signs:
    """The sign of each value."""

    def fit(self, X: np.ndarray) -> None:
        """There is nothing to learn."""

    def transform(self, X: np.ndarray) -> np.ndarray:
        return X > 0


class FaissITQ:
    """faiss's ``ITQTransform``, with its PCA."""

    def __init__(self, n_bits: int, seed: int) -> None:
        self.n_bits, self.seed = n_bits, seed

    def fit(self, X: np.ndarray) -> None:
        self.itq = faiss.ITQTransform(X.shape[1], self.n_bits, True)
        self.itq.itq.seed = self.seed
        self.itq.train(X)

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.itq.apply(X) > 0


class Quantizer:
    """faiss's "PQ", "OPQ", "IVF" (with OPQ), "RQ", "RaBitQ" or "EDEN", trained by its defaults.

    It offers several rankings, of which the benchmark reports the best: by the decoded rows, by
    those at unit length, and for the last two by their own estimators. The norms are not charged.
    """

    def __init__(self, kind: str, n_bits: int, seed: int) -> None:
        self.kind, self.n_books, self.seed = kind, n_bits // 8, seed

    def fit(self, X: np.ndarray) -> None:
        books, width = self.n_books, X.shape[1]
        depth = 8 * books // width
        padded = -(-width // books) * books
        recipes = {
            "PQ": f"Pad{padded}," * (padded > width) + f"PQ{books}np",
            "OPQ": f"OPQ{books}_{padded},PQ{books}np",
            "IVF": f"OPQ{books}_{padded},IVF{min(len(X) // 10, 4096)},PQ{books}np",
            "RQ": f"RQ{books}x8",
            "RaBitQ": f"RR{width},RaBitQ{depth if depth > 1 else ''}",
            "EDEN": f"RR{width},EDEN{depth}",
        }
        self.index = inner = faiss.index_factory(width, recipes[self.kind])
        if isinstance(inner, faiss.IndexPreTransform):
            inner = faiss.downcast_index(inner.index)
        if self.kind == "RaBitQ":
            inner.qb = 0  # Float queries, its most accurate setting.
        elif self.kind != "EDEN":
            (inner.rq if self.kind == "RQ" else inner.pq).cp.seed = self.seed
        self.index.train(X)
        self.model_bytes = len(faiss.serialize_index(self.index))

    def encode(self, X: np.ndarray) -> None:
        self.X, self.codes = X, self.index.sa_encode(X)
        self.n_bytes = self.codes.shape[1]

    def rankings(self, queries: np.ndarray, k: int) -> list[np.ndarray]:
        rows = self.index.sa_decode(self.codes)
        units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        found = [exact_neighbors(queries, rows, k), exact_neighbors(queries, units, k)]
        if self.kind in ("RaBitQ", "EDEN"):
            self.index.add(self.X)
            found.append(self.index.search(queries, k)[1])
            self.index.reset()
        return found
