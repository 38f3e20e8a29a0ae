"""Which rows a search may return."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mgbo_hash._support.alignment import RowLabels
from mgbo_hash._support.containers import is_pandas, is_real, read_only, unmasked
from mgbo_hash.neighbors.state import ALL_ROWS, LiveRows

# A pair of a query and a row is kept as one number, ``query * PAIR_STRIDE + row``.
PAIR_STRIDE = 2**36
NO_PAIRS = np.empty(0, np.int64)

WRONG_LENGTH = (
    "After compact(), keep only the rows that it returned. Beside a writer, search "
    "copy.copy(index), and cut the array to that snapshot's n_samples_fit_."
)


class RowFilter(NamedTuple):
    """The rows that the queries of one search may get: the allowed ones, less a query's own list.

    A binary search of ``excluded`` tests a pair, so a long list costs the other queries nothing.
    """

    allowed: np.ndarray  # bool (n_rows,), or `ALL_ROWS`
    n_allowed: int
    excluded: np.ndarray = NO_PAIRS  # Sorted pairs of a query and an allowed row.
    pair_bases: np.ndarray = NO_PAIRS  # For each query, its pair with row 0, if any are excluded.

    @classmethod
    def of_all(cls, n_rows: int) -> "RowFilter":
        """The filter that lets every row through."""
        return cls(ALL_ROWS, n_rows)

    @classmethod
    def read(
        cls,
        live: LiveRows,
        labels: RowLabels | None,
        where: Any,
        exclude: Any = None,
        n_queries: int = 0,
    ) -> "RowFilter":
        """The live rows that a search's arguments allow. ``labels`` are those of the rows."""
        if where is None:
            row_filter = cls(live.mask, live.count)
        else:
            mask = _read_where(where, live.n_rows)
            if labels is not None and is_pandas(where):
                labels.check_order(where.index, "where", "the indexed rows")
            # Either way it is a copy, since the caller may change the mask while the search runs.
            allowed = mask & live.mask if len(live.mask) else mask.copy()
            row_filter = cls(read_only(allowed), int(np.count_nonzero(allowed)))
        if exclude is None:
            return row_filter
        queries, rows = _read_exclude(exclude, n_queries, live.n_rows)
        if labels is not None and is_pandas(exclude):
            labels.check_order(exclude.axes[-1], "The columns of exclude", "the indexed rows")
        return row_filter.excluding(queries, rows, n_queries)

    def excluding(self, queries: np.ndarray, rows: np.ndarray, n_queries: int) -> "RowFilter":
        """The filter that also keeps each of m rows from its query."""
        pairs = queries.astype(np.int64) * PAIR_STRIDE + rows
        if len(self.allowed):
            pairs = pairs[self.allowed[rows]]
        pairs = np.sort(np.append(self.excluded, pairs), kind="stable")
        is_first = np.diff(pairs, prepend=-1) > 0
        bases = np.arange(n_queries, dtype=np.int64) * PAIR_STRIDE
        return self._replace(excluded=pairs[is_first], pair_bases=bases)

    def of_queries(self, queries: slice | np.ndarray) -> "RowFilter":
        """The filter of some of the queries."""
        if not len(self.excluded):
            return self
        return self._replace(pair_bases=self.pair_bases[queries])

    def renumbered(self, allowed_rows: np.ndarray) -> "RowFilter":
        """The same filter for a copy of the allowed rows alone."""
        rows = self.excluded % PAIR_STRIDE
        excluded = self.excluded - rows + allowed_rows.searchsorted(rows)
        return self._replace(allowed=ALL_ROWS, excluded=excluded)

    def excludes(self, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Whether each of m rows is excluded for its query. Some pair must be excluded."""
        pairs = self.pair_bases[queries] + rows
        return self.excluded.take(self.excluded.searchsorted(pairs), mode="clip") == pairs

    def excluded_counts(self) -> np.ndarray:
        """How many allowed rows each query excludes. Some pair must be excluded."""
        ends = self.excluded.searchsorted(self.pair_bases + PAIR_STRIDE)
        return ends - self.excluded.searchsorted(self.pair_bases)

    def check_leaves(self, k: int) -> None:
        """Refuse a search in which some query has excluded all but fewer than k rows."""
        if not len(self.excluded):
            return
        n_left = self.n_allowed - self.excluded_counts()
        query = int(np.argmax(n_left < k))
        if n_left[query] < k:
            raise ValueError(
                f"n_neighbors is {k}, but exclude leaves query {query} only {n_left[query]} rows."
            )


def _read_where(where: ArrayLike | None, n_rows: int) -> np.ndarray:
    """The checked mask."""
    mask = np.asarray(unmasked(where))
    if mask.dtype == object and all(isinstance(one, bool | np.bool_) for one in mask.flat):
        mask = mask.astype(bool)
    if mask.dtype != bool:
        raise TypeError(
            f"where must be a boolean mask with no missing values; got dtype {mask.dtype}."
        )
    if mask.shape != (n_rows,):
        raise ValueError(
            f"where must have one entry for each of the {n_rows} indexed rows; "
            f"got shape {mask.shape}. {WRONG_LENGTH}"
        )
    return mask


def _read_exclude(exclude: Any, n_queries: int, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The queries and the rows of the matrix's nonzero entries."""
    expected = (
        f"exclude must be a sparse matrix with a row for each of the {n_queries} queries, and a "
        f"column for each of the {n_rows} indexed rows"
    )
    if not sparse.issparse(exclude) and not hasattr(exclude, "__array__"):
        raise TypeError(f"{expected}; got {type(exclude).__name__}.")
    matrix = exclude if sparse.issparse(exclude) else np.asarray(exclude)
    if not is_real(matrix.dtype):
        raise TypeError(f"{expected}; got dtype {matrix.dtype}.")
    if matrix.ndim == 1:  # As one row of a sparse array is.
        matrix = matrix.reshape((1, -1))
    if matrix.shape != (n_queries, n_rows):
        raise ValueError(f"{expected}; got shape {exclude.shape}. {WRONG_LENGTH}")
    queries, rows = matrix.nonzero()
    return queries, rows
