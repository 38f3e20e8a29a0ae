"""What both indexes share: one state, which each write replaces in one assignment."""

import os
import threading
from typing import Any, Generic, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from mgbo_hash._support.checks import check_integer, check_memory
from mgbo_hash._support.containers import unmasked
from mgbo_hash._support.fitted import FittedModel
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.state import IndexState, LiveRows

State = TypeVar("State", bound=IndexState)

# Each index's lock for writers. Kept here, it stays out of the index's copies, clones and pickles.
_LOCKS: "WeakKeyDictionary[BaseNeighbors[Any], threading.RLock]" = WeakKeyDictionary()
if hasattr(os, "register_at_fork"):  # A child must not wait for a writer that it does not have.
    os.register_at_fork(after_in_child=_LOCKS.clear)


class BaseNeighbors(FittedModel, Generic[State]):
    """An index that any number of threads may use. Writers take turns, and searches never wait."""

    n_neighbors: int
    _state_: State | None = None

    @property
    def n_samples_fit_(self) -> int:
        """The number of indexed rows, with the removed ones until `compact`."""
        return self._fitted_state().n_rows

    @property
    def removed_(self) -> np.ndarray:
        """A new boolean mask of the removed rows."""
        return self._fitted_state().live.removed()

    @property
    def n_removed_(self) -> int:
        """The number of removed rows."""
        live = self._fitted_state().live
        return live.n_rows - live.count

    def remove(self, indices: ArrayLike) -> Self:
        """Keep some rows out of all later results, in time in proportion to their number.

        The other rows keep their numbers, so ``where``, ``rerank`` and ``exclude`` still fit.

        Parameters
        ----------
        indices : int or array-like of int
            From 0 to ``n_samples_fit_ - 1``. Removing a row twice is harmless.

        Returns
        -------
        self
        """
        with self._write_lock():
            state = self._fitted_state()
            rows = read_indices(indices, state.n_rows)
            if rows.size:
                self._state_ = state.remove(rows)
        return self

    def compact(self) -> np.ndarray:
        """Free the removed rows, and number the others afresh.

        Cut down the arrays that you pass as ``where``, ``rerank`` or ``exclude`` in the same way.

        Returns
        -------
        int64 ndarray of shape (n_samples_fit_,)
            The old number of each row that is left.
        """
        with self._write_lock():
            state = self._fitted_state()
            kept = np.flatnonzero(~state.live.removed())
            self._state_ = state.take(kept)
        return kept

    def clear(self) -> Self:
        """Drop all rows, and keep the model.

        Returns
        -------
        self
        """
        with self._write_lock():
            self._state_ = self._fitted_state().take(np.empty(0, np.int64))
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
        if type(other) is not type(self):
            raise TypeError(f"other must be a {type(self).__name__}; got {type(other).__name__}.")
        with self._write_lock():
            self._state_ = self._fitted_state().merge(other._fitted_state())
        return self

    def _write_lock(self) -> "threading.RLock":
        """A writer holds this from reading the state until it has published the next."""
        return _LOCKS.get(self) or _LOCKS.setdefault(self, threading.RLock())

    def _fitted_state(self) -> State:
        """The current state. A method reads it once, since another thread may replace it."""
        state = self._state_
        if state is None:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' with "
                "appropriate arguments before using this estimator."
            )
        return state

    def _neighbor_count(
        self,
        n_neighbors: int | None,
        n_queries: int,
        live: LiveRows,
        row_filter: RowFilter,
        *,
        skips_self: bool = False,
    ) -> int:
        """The k of a search, which the index must be able to answer."""
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        check_integer("n_neighbors", k, 1)
        n_allowed = row_filter.n_allowed
        if int(k) + skips_self > n_allowed:
            has_where = row_filter.allowed is not live.mask
            source = "the mask given as where allows" if has_where else "the index holds"
            message = f"n_neighbors is {k}, but {source} only {n_allowed} codes"
            if live.count < live.n_rows:
                message += " that are not removed"
            if skips_self:
                message += ", one of which is the query"
            raise ValueError(f"{message}.")
        row_filter.check_leaves(k)
        if n_queries > 1:
            check_memory(
                16 * n_queries * int(k),
                f"{k:,} neighbours for each of {n_queries:,} queries",
                "Lower n_neighbors, or pass fewer queries at a time.",
            )
        return int(k)

    def __sklearn_is_fitted__(self) -> bool:
        return self._state_ is not None


def read_indices(indices: Any, n_rows: int) -> np.ndarray:
    """A checked int64 copy of some row numbers, in the shape that they came in."""
    # One valid number needs none of the checks below. `isinstance` would let a bool through.
    if type(indices) in (int, np.int64) and 0 <= indices < n_rows:
        return np.array(indices, np.int64)
    rows = np.asarray(list(indices) if isinstance(indices, set) else unmasked(indices))
    if rows.dtype.kind == "O":
        rows = np.array(rows.tolist())
    if not rows.size:
        return np.empty(rows.shape, np.int64)
    if rows.dtype.kind not in "iu":
        raise TypeError(
            f"indices must be integers; got dtype {rows.dtype}. For a mask, pass "
            "np.flatnonzero(mask)."
        )
    # `min` and `max` are slow to begin, and would be most of the time of a small removal.
    for row in (rows.item(rows.argmin()), rows.item(rows.argmax())):
        if not 0 <= row < n_rows:
            raise ValueError(
                f"indices holds {row}, which is out of range for an index of {n_rows} rows."
            )
    return rows.astype(np.int64)
