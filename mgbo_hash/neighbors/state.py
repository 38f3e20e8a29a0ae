"""All that an index holds at one moment.

A state never changes: an append, a removal, a compaction or a merge gives a new one. A search takes
the index's state once, and reads nothing else, so no writer can disturb it. A cache belongs to the
state that it was made from.

The dataclasses are not frozen, and appends and removals call their constructors. Freezing, and
`dataclasses.replace`, would each add a good part to the time for one row.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mgbo_hash._support.alignment import RowLabels
from mgbo_hash._support.containers import read_only

# A buffer grows by this factor, so that many small appends take linear time in all.
GROWTH = 1.25
# A mask is copied once for this many removals, so that each one stays cheap in a large index.
MAX_RECENT_REMOVALS = 256
# The mask that lets every row through.
ALL_ROWS = read_only(np.empty(0, bool))

# A mask of the live rows as they once were; the later removals, as a linked list of (the newest
# one's rows, the earlier ones); and its length. Rows past the mask came later, and were live then.
Removals = tuple[np.ndarray, tuple[Any, ...], int]


class AppendOnlyArray:
    """``values`` never change. They may be the start of a longer buffer, which an append fills.

    An index and its snapshot may both extend one array. Only the first to do so gets the buffer
    and keeps the ``lineage``. So of any two arrays of one lineage, one is the start of the other.
    """

    def __init__(
        self, values: np.ndarray, *, buffer: np.ndarray | None = None, lineage: object = None
    ) -> None:
        self.values = values
        self.lineage = lineage or object()
        self._unclaimed = [(values if buffer is None else buffer, self.lineage)]

    def extended(self, rows: np.ndarray) -> "AppendOnlyArray":
        """These values and then the rows, in a type that holds both."""
        if not len(rows):
            return self
        n_old = len(self.values)
        n_total = n_old + len(rows)
        dtype = np.promote_types(self.values.dtype, rows.dtype)
        try:
            buffer, lineage = self._unclaimed.pop()  # No two threads can both get it.
        except IndexError:
            buffer, lineage = self.values, None
        if len(buffer) < n_total or buffer.dtype != dtype:
            capacity = max(n_total, int(GROWTH * n_old) + 8)
            buffer = np.empty((capacity, *self.values.shape[1:]), dtype)
            buffer[:n_old] = self.values
        buffer[n_old:n_total] = rows
        return AppendOnlyArray(buffer[:n_total], buffer=buffer, lineage=lineage)


class LiveRows:
    """Which of an index's rows are not removed. Successors share the mask until it is read."""

    def __init__(
        self,
        n_rows: int,
        mask: np.ndarray = ALL_ROWS,
        count: int | None = None,
        *,
        removals: Removals | None = None,
    ) -> None:
        if removals is None:
            if len(mask) > n_rows:
                raise ValueError("the mask does not match the number of rows")
            removals = read_only(mask), (), 0
        self.n_rows = n_rows
        self._removals = removals
        self._count = count

    @property
    def mask(self) -> np.ndarray:
        """True at each live row; or `ALL_ROWS`, if none is removed."""
        old_mask, recent, _ = self._removals
        if not recent and len(old_mask) in (0, self.n_rows):
            return old_mask
        mask = np.empty(self.n_rows, bool)
        mask[: len(old_mask)] = old_mask
        mask[len(old_mask) :] = True
        while recent:
            rows, recent = recent
            mask[rows] = False
        mask = read_only(mask)
        # This record means the same as the old one, so other threads may see either.
        self._removals = mask, (), 0
        return mask

    @property
    def count(self) -> int:
        """The number of live rows."""
        if self._count is None:
            mask = self.mask
            self._count = int(np.count_nonzero(mask)) if len(mask) else self.n_rows
        return self._count

    def removed(self) -> np.ndarray:
        """A new (n_rows,) mask of the removed rows."""
        return ~self.mask if len(self.mask) else np.zeros(self.n_rows, bool)

    def without(self, rows: np.ndarray) -> "LiveRows":
        """With these rows removed too. There must be at least one."""
        mask, recent, n_recent = self._removals
        if n_recent >= MAX_RECENT_REMOVALS:
            mask, recent, n_recent = self.mask, (), 0
        return LiveRows(self.n_rows, removals=(mask, (rows, recent), n_recent + 1))

    def extended(self, n_new: int) -> "LiveRows":
        """With more rows, which are live."""
        return LiveRows(self.n_rows + n_new, removals=self._removals)

    def joined(self, other: "LiveRows") -> "LiveRows":
        """With another index's rows after these."""
        both = self.extended(other.n_rows)
        if other.count == other.n_rows:
            return both
        return both.without(self.n_rows + np.flatnonzero(other.removed()))


@dataclass(eq=False)
class IndexState(ABC):
    """What the states of both indexes share."""

    live: LiveRows
    labels: RowLabels | None  # Those of the rows, if all of them came from pandas.

    @property
    def n_rows(self) -> int:
        """The number of rows, with the removed ones."""
        return self.live.n_rows

    @abstractmethod
    def remove(self, rows: np.ndarray) -> Self:
        """The state in which these rows are never found."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Self:
        """The state with only these sorted rows, which are all live and are numbered afresh."""

    @abstractmethod
    def merge(self, other: Self) -> Self:
        """The state with another's rows after its own. Codes of another kind are refused."""

    def for_saving(self) -> Self:
        """The state with all that a search would otherwise derive from every row."""
        return self

    def _labels_of(self, rows: np.ndarray) -> RowLabels | None:
        """The labels of some sorted rows. Checksums tell them only for no rows, or for all."""
        if not len(rows):
            return RowLabels()
        return self.labels if len(rows) == self.n_rows else None
