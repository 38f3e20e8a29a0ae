"""What both indexes share: rows that come and go, and the checks of a search."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.checks import check_integer, check_memory, check_option
from mgbo_hash._support.containers import unmasked
from mgbo_hash._support.storage import FORMAT_VERSION, StoredModel

# Arrays grow by this factor, so that many small appends take linear time in all.
GROWTH = 1.25
MODES = "connectivity", "distance"


class BaseNeighbors(StoredModel, ABC):
    """An index whose arrays have an entry for each row, and room to spare that is never stored."""

    # Those arrays, where the index has them. ``live_`` marks the rows that are not removed.
    _ROW_ARRAYS: tuple[str, ...]
    n_neighbors: int
    live_: np.ndarray

    @property
    def n_samples_fit_(self) -> int:
        """The number of indexed rows, with the removed ones until `compact`."""
        return len(getattr(self, self._ROW_ARRAYS[0]))

    @property
    def removed_(self) -> np.ndarray:
        """A new boolean mask of the removed rows."""
        return ~self.live_ if hasattr(self, "live_") else np.zeros(self.n_samples_fit_, bool)

    @property
    def n_removed_(self) -> int:
        """The number of removed rows."""
        return int(np.count_nonzero(self.removed_))

    def remove(self, indices: Any) -> Self:
        """Keep some rows out of all later results, in time in proportion to their number.

        The other rows keep their numbers, so ``where`` and ``rerank`` still fit.

        Parameters
        ----------
        indices : int or array-like of int
            From 0 to ``n_samples_fit_ - 1``. Removing a row twice is harmless.

        Returns
        -------
        self
        """
        rows = self._read_indices(indices).ravel()
        if len(rows):
            live = self.live_ if hasattr(self, "live_") else np.ones(self.n_samples_fit_, bool)
            live[rows] = False
            self.__dict__.update(live_=live, _cache_={}, format_version_=FORMAT_VERSION)
        return self

    def compact(self) -> np.ndarray:
        """Free the removed rows, and number the others afresh.

        Returns
        -------
        int64 ndarray of shape (n_samples_fit_,)
            The old number of each row that is left.
        """
        self._check_fitted()
        kept = np.flatnonzero(~self.removed_)
        self._keep(kept)
        return kept

    def clear(self) -> Self:
        """Drop all rows, and keep the model.

        Returns
        -------
        self
        """
        self._check_fitted()
        self._keep(np.empty(0, np.int64))
        return self

    def merge(self, other: Self) -> Self:
        """Append the rows of another index of the same model, without encoding them again.

        Parameters
        ----------
        other : index of the same class
            It is not changed, and its removed rows stay removed.

        Returns
        -------
        self
        """
        self._check_fitted()
        if type(other) is not type(self):
            raise TypeError(f"other must be a {type(self).__name__}; got {type(other).__name__}.")
        other._check_fitted()
        state, parts = self._merged(other), other._row_arrays()
        self._append(parts | ({"live_": other.live_} if hasattr(other, "live_") else {}), **state)
        return self

    @abstractmethod
    def kneighbors(self, *arguments: Any, **options: Any) -> Any:
        """The distances and indices of each query's nearest rows."""

    @abstractmethod
    def _merged(self, other: Self) -> dict[str, Any]:
        """Refuse another model; or give the attributes, besides the rows' arrays, of a merge."""

    def _kept(self, rows: np.ndarray) -> dict[str, Any]:
        """The attributes, besides the rows' arrays, of an index with only these sorted rows."""
        return {}

    def _keep(self, rows: np.ndarray) -> None:
        state: dict[str, Any] = (
            vars(self) | self._kept(rows) | self._row_arrays(rows) | {"_cache_": {}, "_rooms_": {}}
        )
        state.pop("live_", None)
        self.__dict__ = state | {"format_version_": FORMAT_VERSION}

    def _row_arrays(self, rows: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        return {name: getattr(self, name)[rows] for name in self._ROW_ARRAYS if hasattr(self, name)}

    def _append(self, parts: dict[str, np.ndarray], **state: Any) -> None:
        """Lengthen the named arrays and set other attributes, all at once or not at all."""
        rooms, n_new = {}, len(parts[self._ROW_ARRAYS[0]])
        if hasattr(self, "live_"):
            parts = {"live_": np.ones(n_new, bool)} | parts
        for name, part in parts.items():
            held = getattr(self, name) if hasattr(self, name) else ~self.removed_
            room = vars(self).get("_rooms_", {}).get(name)
            size, dtype = len(held) + n_new, np.result_type(held, part)
            if room is None or len(room) < size or room.dtype != dtype:
                room = np.empty((max(size, int(GROWTH * len(held)) + 8), *held.shape[1:]), dtype)
                room[: len(held)] = held
            room[len(held) : size] = part
            rooms[name], state[name] = room, room[:size]
        self.__dict__.update(state, _rooms_=rooms, _cache_={}, format_version_=FORMAT_VERSION)

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():  # scikit-learn's check is slow beside one query.
            check_is_fitted(self)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._ROW_ARRAYS[0])

    def _read_indices(self, indices: Any) -> np.ndarray:
        """Checked row numbers, in the shape that they came in."""
        self._check_fitted()
        rows = np.asarray(list(indices) if isinstance(indices, set) else unmasked(indices))
        rows = np.array(rows.tolist()) if rows.dtype == object else rows
        if rows.size and rows.dtype.kind not in "iu":
            raise TypeError(
                f"indices must be integers; got dtype {rows.dtype}. For a mask, pass "
                "np.flatnonzero(mask)."
            )
        if len(strays := rows[(rows < 0) | (rows >= self.n_samples_fit_)]):
            raise ValueError(
                f"indices holds {strays[0]}, which is out of range for an index of "
                f"{self.n_samples_fit_} rows."
            )
        return rows.astype(np.int64)

    def _allowed(self, where: Any, n_rows: int) -> np.ndarray | None:
        """The mask of the first rows that may be returned, or None for all of them."""
        live = self.live_[:n_rows] if hasattr(self, "live_") else None
        if where is None:
            return live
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
        return mask.copy() if live is None else mask & live

    def _neighbor_count(
        self,
        n_neighbors: Any,
        n_queries: int,
        n_allowed: int,
        where: Any,
        *,
        skips_self: bool = False,
    ) -> int:
        """The k of a search, which the index must be able to answer."""
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        check_integer("n_neighbors", k, 1)
        if int(k) + skips_self > n_allowed:
            source = "the index holds" if where is None else "the mask given as where allows"
            raise ValueError(
                f"n_neighbors is {k}, but {source} only {n_allowed} codes"
                + (" that are not removed" if self.n_removed_ else "")
                + (", one of which is the query." if skips_self else ".")
            )
        check_memory(
            16 * n_queries * int(k),
            f"{k:,} neighbours for each of {n_queries:,} queries",
            "Lower n_neighbors, or pass fewer queries at a time.",
        )
        return int(k)

    def _graph(self, mode: str, *arguments: Any, **options: Any) -> Any:
        check_option("mode", mode, MODES)
        distances, indices = self.kneighbors(*arguments, **options)
        return as_graph(distances, indices, self.n_samples_fit_, mode)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__().items()
        return {
            name: one for name, one in state if not (name.startswith("_") and name.endswith("_"))
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A removal writes to the mask, which may be mapped read-only, or shared with a copy.
        super().__setstate__(
            state | ({"live_": np.array(state["live_"])} if "live_" in state else {})
        )


def as_graph(distances: np.ndarray, indices: np.ndarray, n_rows: int, mode: str) -> Any:
    """The (n, k) results of a search as CSR, in their order, and with any zeros stored."""
    entries = distances.ravel().astype(np.float64) if mode == "distance" else np.ones(indices.size)
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    graph = sparse.csr_matrix((entries, indices.ravel(), starts), (len(indices), n_rows))
    return sparse.csr_array(graph) if get_config().get("sparse_interface") == "sparray" else graph
