"""All that an index holds at one moment.

A state never changes: an append, a removal, a compaction or a merge gives a new one. A search takes
the index's state once, and reads nothing else, so no writer can disturb it. A cache belongs to the
state that it was made from.

The dataclasses are not frozen, and appends and removals call their constructors. Freezing, and
`dataclasses.replace`, would each add a good part to the time for one row.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from mgbo_hash._support.alignment import RowLabels
from mgbo_hash.neighbors.rows import LiveRows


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
