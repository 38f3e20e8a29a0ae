"""A search from end to end: scan the codes for a short list, and then sort it exactly."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import as_floats, as_matrix, in_columns, is_real, widen
from mgbo_hash.neighbors.asymmetric_scan import KERNELS, nearest, numpy_seconds
from mgbo_hash.neighbors.rerank import sort_exactly
from mgbo_hash.quantization.ranker import Ranker

# Rounded norms can misplace rows at the end of a list, so this many more are decoded and sorted.
SPARE_CANDIDATES = 4
# A block of queries has at most this many, and fewer if their values or lists would pass this size.
MAX_QUERIES, BLOCK_VALUES = 256, 2**21


@dataclass(frozen=True)
class Originals:
    """The rows to re-rank with, and how many of them to read for each query."""

    rows: Any
    n_candidates: int

    @classmethod
    def read(cls, rows: Any, index: Any, n_candidates: int) -> "Originals":
        """Check the rows against an index, without reading those of a memory map."""
        if np.isscalar(rows) or isinstance(rows, PathLike):
            raise TypeError(
                "rerank must be the original rows, such as np.load(path, mmap_mode='r'); "
                f"got {rows!r}. The length of the short list is n_candidates."
            )
        rows = in_columns(rows, getattr(index, "feature_names_in_", None), "rerank", "the index")
        rows = as_matrix(rows, "rerank")
        if not hasattr(rows, "chunks"):  # Those of HDF5, Zarr and Dask stay where they are.
            rows = rows.tocsr() if sparse.issparse(rows) else np.asarray(rows)
        if rows.shape != (shape := (index.n_samples_fit_, index.n_features_in_)):
            raise ValueError(
                f"rerank must hold all the indexed rows, in order, and so have shape {shape}; "
                f"got shape {rows.shape}."
            )
        if rows.dtype != object and not is_real(rows.dtype):
            raise TypeError(f"rerank must hold real numbers; got dtype {rows.dtype}.")
        return cls(rows, n_candidates)

    def fetch(self, numbers: np.ndarray) -> Any:
        """Some of the rows, which must be finite."""
        if hasattr(self.rows, "chunks"):
            distinct, places = np.unique(numbers, return_inverse=True)
            rows = np.asarray(self.rows[distinct])[places]
        else:
            rows = self.rows[numbers]
        rows = as_floats(rows) if rows.dtype == object else widen(rows)
        if not np.isfinite(rows.data if sparse.issparse(rows) else rows).all():
            values = sparse.coo_array(rows.astype(np.float64))
            first = numbers[values.coords[0][~np.isfinite(values.data)][0]]
            raise ValueError(f"rerank contains NaN or infinity, in row {first}.")
        return rows


@serial_blas
def search(
    ranker: Ranker,
    codes: np.ndarray,
    levels: np.ndarray,
    X: Any,
    k: int,
    allowed: np.ndarray | None,
    originals: Originals | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the numbers of each query's k nearest rows, among the allowed ones."""
    scanned: tuple[np.ndarray, np.ndarray]
    scanned = (codes, levels) if allowed is None else (codes.take(allowed, 0), levels[allowed])
    n_queries, n_rows, width = X.shape[0], len(scanned[0]), ranker.decoder.weights.shape[1]
    n_listed = min(k + SPARE_CANDIDATES if originals is None else originals.n_candidates, n_rows)
    fetch = originals.fetch if originals else lambda rows: ranker.decoder(codes[rows])
    distances, indices = np.empty((n_queries, k)), np.empty((n_queries, k), np.int64)
    KERNELS.for_job(numpy_seconds(n_queries, scanned[0]))
    blocks = row_blocks(n_queries, min(MAX_QUERIES, BLOCK_VALUES // max(width, n_listed)))

    def find(part: slice) -> None:
        queries = widen(X[part])
        listed = nearest(
            ranker, ranker.queries(queries), *scanned, n_listed, is_alone=len(blocks) == 1
        )
        listed = listed if allowed is None else allowed[listed]
        found = sort_exactly(queries, listed, fetch, width, ranker.metric)
        distances[part], indices[part] = found[0][:, :k], found[1][:, :k]

    map_blocks(find, blocks)
    return distances, indices
