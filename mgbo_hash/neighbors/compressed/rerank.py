"""Re-ranking: true distances from each query to its candidates among the original rows."""

from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support import lazy
from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import (
    as_floats,
    as_matrix,
    in_columns,
    is_real,
    widen,
)
from mgbo_hash.neighbors.best import least
from mgbo_hash.neighbors.compressed.pairs import distances_to_listed, paired_distances, stored_width
from mgbo_hash.neighbors.compressed.scan import KERNELS, AsymmetricScanner
from mgbo_hash.neighbors.driver import Neighbors, search
from mgbo_hash.neighbors.filters import WRONG_LENGTH, RowFilter

# About what numpy takes for each value of a candidate row.
SECONDS_PER_VALUE = 4e-9

RERANK_KERNELS = Kernels("mgbo_hash.neighbors.compressed.kernels.rerank")
SINGLE_QUERY_KERNELS = Kernels("mgbo_hash.neighbors.compressed.kernels.single")


@dataclass(frozen=True)
class OriginalRows:
    """The user's own rows, which stay where they are. Only those that are asked for are read."""

    source: Any

    @classmethod
    def check(cls, rows: Matrix, names: Any, shape: tuple[int, int]) -> "OriginalRows":
        """The argument ``rerank``, checked against an index's column names and shape."""
        if type(rows) in (np.ndarray, np.memmap) and rows.dtype.kind == "f":
            rows = np.asarray(rows)
        else:
            rows = _as_real_rows(rows, names)
        if tuple(rows.shape) != shape:
            raise ValueError(
                f"rerank must hold just the indexed rows, in order, and so have shape {shape}; "
                f"got shape {rows.shape}. {WRONG_LENGTH}"
            )
        return cls(rows)

    @property
    def is_lazy(self) -> bool:
        """Whether the rows are read on demand."""
        return lazy.is_lazy(self.source)

    def suit_kernels(self, queries: Matrix) -> bool:
        """Whether the compiled re-ranking can read these rows, and the queries."""
        if not isinstance(queries, np.ndarray) or queries.itemsize > 8:
            return False
        rows = self.source
        is_floats = isinstance(rows, np.ndarray) and rows.dtype.char in "efd"
        return is_floats and rows.dtype.isnative and rows.flags.c_contiguous

    def __call__(self, numbers: np.ndarray) -> Matrix:
        """Some of the rows, which must be finite."""
        if self.is_lazy:
            distinct, places = np.unique(numbers, return_inverse=True)
            rows = lazy.read(self.source, distinct)[places]
        else:
            rows = self.source[numbers]
        rows = as_floats(rows) if rows.dtype == object else widen(rows)
        if not np.isfinite(rows.data if sparse.issparse(rows) else rows).all():
            entries = sparse.coo_array(rows.astype(np.float64))
            first = entries.coords[0][~np.isfinite(entries.data)][0]
            raise ValueError(f"rerank contains NaN or infinity, in row {numbers[first]}.")
        return rows


def rerank_by_originals(
    originals: OriginalRows, metric: str, queries: Matrix, candidates: Neighbors, k: int
) -> Neighbors:
    """With its first two arguments given, a `driver.Rerank`."""
    keys, rows = candidates
    if originals.suit_kernels(queries):
        seconds = rows.size * queries.shape[1] * SECONDS_PER_VALUE
        kernels = RERANK_KERNELS.for_job(seconds, after=KERNELS)
        if kernels is not None:
            found = kernels.nearest(widen(queries), originals.source, candidates, k, metric)
            if found is not None:
                return found
    if originals.is_lazy:
        distances = _in_one_sweep(originals, metric, queries, rows)
    else:
        width = stored_width(originals.source)
        distances = distances_to_listed(queries, rows, originals, metric, width)
    # NaN sorts last, after a distance that has overflowed too.
    distances[np.isinf(keys)] = np.nan
    return least(distances, rows, k)


def _in_one_sweep(
    originals: OriginalRows, metric: str, queries: Matrix, rows: np.ndarray
) -> np.ndarray:
    """A lazy array is read in the order of its rows, since each read decodes whole chunks."""
    distances = np.empty(rows.shape)
    order = np.argsort(rows, axis=None)
    for batch in row_blocks(len(order), lazy.BATCH_VALUES // queries.shape[1]):
        pairs = order[batch]
        owners = widen(queries[pairs // rows.shape[1]])
        distances.flat[pairs] = paired_distances(owners, originals(rows.flat[pairs]), metric)
    return distances


def _as_real_rows(rows: Matrix, names: Any) -> Any:
    if np.isscalar(rows) or isinstance(rows, PathLike):
        raise TypeError(
            "rerank must be the original rows, such as np.load(path, mmap_mode='r'); "
            f"got {rows!r}. The length of the short list is n_candidates."
        )
    if lazy.is_lazy(rows):
        return rows
    rows = as_matrix(in_columns(rows, names, "rerank", "the index"), "rerank")
    rows = rows.tocsr() if sparse.issparse(rows) else np.asarray(rows)
    if rows.dtype != object and not is_real(rows.dtype):
        raise TypeError(f"rerank must hold real numbers; got dtype {rows.dtype}.")
    return rows


def search_and_rerank(
    scanner: AsymmetricScanner,
    queries: Matrix,
    k: int,
    row_filter: RowFilter,
    n_candidates: int,
    originals: OriginalRows,
) -> Neighbors:
    """The k nearest of each query's candidates, by their true distances."""
    n_candidates = min(n_candidates, row_filter.n_allowed)
    rerank = partial(rerank_by_originals, originals, scanner.model.metric)
    if originals.is_lazy:  # It is read once for all queries, and not once for each block.
        candidates = search(scanner, queries, n_candidates, row_filter)
        return rerank(queries, candidates, k)

    # One query would spend half of its time in Python, so a single compiled call does it all. In
    # one cell the driver is quicker, since it shares the rows among threads.
    is_one_job = queries.shape[0] == 1 and len(scanner.lists.segments) == 1 and not scanner.is_flat
    is_one_job = is_one_job and originals.suit_kernels(queries)
    kernels = SINGLE_QUERY_KERNELS.for_job(0, after=KERNELS) if is_one_job else None
    if kernels is not None:
        found = kernels.search_one(scanner, queries, k, row_filter, n_candidates, originals.source)
        if found is not None:
            return found
    return search(scanner, queries, k, row_filter, n_candidates=n_candidates, rerank=rerank)
