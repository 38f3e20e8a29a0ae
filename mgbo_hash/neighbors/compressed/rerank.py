"""Re-ranking: true distances to each query's candidates, whether decoded or original rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support import lazy
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import (
    as_floats,
    as_matrix,
    in_columns,
    is_real,
    widen,
)
from mgbo_hash.neighbors.best import least
from mgbo_hash.neighbors.compressed.scan import KERNELS, AsymmetricScanner
from mgbo_hash.neighbors.driver import Neighbors
from mgbo_hash.neighbors.filters import WRONG_LENGTH, RowFilter
from mgbo_hash.quantization.metrics import METRICS
from mgbo_hash.quantization.model import Model

# Values of candidate rows that are held at a time, so that they stay in cache.
BLOCK_VALUES = 2**16
# About what numpy takes for each value of a candidate row.
SECONDS_PER_VALUE = 4e-9


@dataclass(frozen=True)
class Reranker:
    """A `driver.Rerank` by the rows that ``read`` gives for their numbers."""

    model: Model
    read: Callable[[np.ndarray], Any]

    def __call__(self, queries: Any, candidates: Neighbors, k: int) -> Neighbors:
        keys, rows = candidates
        distances = self.distances(queries, rows)
        # NaN sorts last, after a distance that has overflowed too.
        distances[np.isinf(keys)] = np.nan
        return least(distances, rows, k)

    def distances(self, queries: Any, rows: np.ndarray) -> np.ndarray:
        """The (n, m) distances from n queries to m rows for each."""
        metric = METRICS[self.model.metric]
        numbers = rows.ravel()
        distances = np.empty(len(numbers))
        for pairs, candidates in self._candidates(numbers):
            distances[pairs] = metric.distances(widen(queries[pairs // rows.shape[1]]), candidates)
        return distances.reshape(rows.shape)

    def _candidates(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Blocks of places in ``numbers``, each with its rows."""
        for block in row_blocks(len(numbers), BLOCK_VALUES // self.model.width):
            yield np.arange(block.start, block.stop), self.read(numbers[block])


@dataclass(frozen=True)
class OriginalRows:
    """The user's own rows, which stay where they are. Only those that are asked for are read."""

    source: Any

    @classmethod
    def check(cls, rows: Any, names: Any, shape: tuple[int, int]) -> "OriginalRows":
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

    def suit_kernels(self, queries: Any) -> bool:
        """Whether the compiled re-ranking can read these rows, and the queries."""
        if not isinstance(queries, np.ndarray) or queries.itemsize > 8:
            return False
        rows = self.source
        is_floats = isinstance(rows, np.ndarray) and rows.dtype.char in "efd"
        return is_floats and rows.dtype.isnative and rows.flags.c_contiguous

    def __call__(self, numbers: np.ndarray) -> Any:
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


@dataclass(frozen=True)
class OriginalReranker(Reranker):
    """Re-ranks by the original rows, in a kernel where that can read them."""

    read: OriginalRows

    def __call__(self, queries: Any, candidates: Neighbors, k: int) -> Neighbors:
        if self.read.suit_kernels(queries):
            kernels = KERNELS.for_job(candidates[1].size * queries.shape[1] * SECONDS_PER_VALUE)
            if kernels is not None:
                rows = self.read.source
                found = kernels.nearest(widen(queries), rows, candidates, k, self.model.metric)
                if found is not None:
                    return found
        return super().__call__(queries, candidates, k)

    def _candidates(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """A lazy array is read in one sweep, since each read decodes whole chunks."""
        if not self.read.is_lazy:
            yield from super()._candidates(numbers)
            return
        order = np.argsort(numbers)
        for batch in row_blocks(len(order), lazy.BATCH_VALUES // self.model.width):
            places = order[batch]
            yield places, self.read(numbers[places])


def _as_real_rows(rows: Any, names: Any) -> Any:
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


def search_in_one_call(
    scanner: AsymmetricScanner,
    queries: Any,
    k: int,
    row_filter: RowFilter,
    n_candidates: int,
    originals: OriginalRows,
) -> Neighbors | None:
    """The very result of `driver.search`, or None if one compiled call cannot give it."""
    is_one_job = queries.shape[0] == 1 and len(scanner.lists.segments) == 1
    # The driver scans a flat index sooner, on several threads.
    if not is_one_job or scanner.is_flat or not originals.suit_kernels(queries):
        return None
    kernels = KERNELS.if_loaded()
    if kernels is None:
        return None
    return kernels.search_one(scanner, queries, k, row_filter, n_candidates, originals.source)
