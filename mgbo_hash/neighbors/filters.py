"""Which rows a search may return."""

from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import unmasked
from mgbo_hash.neighbors.rows import ALL_ROWS, LiveRows


class RowFilter(NamedTuple):
    """The rows that the queries of one search may get."""

    allowed: np.ndarray  # bool (n_rows,), or `ALL_ROWS`
    n_allowed: int

    @classmethod
    def of_all(cls, n_rows: int) -> "RowFilter":
        """The filter that lets every row through."""
        return cls(ALL_ROWS, n_rows)

    @classmethod
    def read(cls, live: LiveRows, where: Any) -> "RowFilter":
        """The live rows that a search's arguments allow."""
        if where is None:
            return cls(live.mask, live.count)
        mask = _read_where(where, live.n_rows)
        # Either way it is a copy, since the caller may change the mask while the search runs.
        allowed = mask & live.mask if len(live.mask) else mask.copy()
        return cls(allowed, int(np.count_nonzero(allowed)))


def _read_where(where: Any, n_rows: int) -> np.ndarray:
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
            f"got shape {mask.shape}."
        )
    return mask
