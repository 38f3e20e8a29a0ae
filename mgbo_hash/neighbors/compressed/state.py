"""All that a `CompressedNeighbors` holds at one moment."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mgbo_hash._support.alignment import RowLabels, joined_labels
from mgbo_hash.neighbors.compressed.lists import InvertedLists, Rows
from mgbo_hash.neighbors.rows import AppendOnlyArray, LiveRows
from mgbo_hash.neighbors.state import IndexState
from mgbo_hash.quantization.drift import RecentRows
from mgbo_hash.quantization.model import Batch, Encoded, Model
from mgbo_hash.quantization.side import cells_of


@dataclass(frozen=True, eq=False)
class CompressedState(IndexState):
    """The state of a `CompressedNeighbors`."""

    model: Model
    lists: InvertedLists  # The codes, by cell.
    side: AppendOnlyArray  # The side data, in the order of the rows.
    recent: RecentRows = field(default_factory=RecentRows, kw_only=True)

    @classmethod
    def of(cls, model: Model, rows: Encoded, labels: RowLabels | None = None) -> "CompressedState":
        """The state that holds these rows alone."""
        no_lists = InvertedLists.empty(model.n_cells, n_bytes=rows.codes.shape[1])
        return cls(
            live=LiveRows(len(rows.codes)),
            labels=labels,
            model=model,
            lists=_extended_lists(no_lists, model, rows),
            side=AppendOnlyArray(rows.side),
            recent=RecentRows(),
        )

    def append(self, batch: Batch, labels: RowLabels | None, verbose: bool) -> Self:
        """The state with more rows. Rows that the model serves badly get a warning."""
        self.model.check_hasher_unchanged(batch)
        rows = self.model.encode(batch, verbose)
        return type(self)(
            recent=self.recent.checked(self.model, batch.X, rows),
            live=self.live.extended(len(rows.codes)),
            labels=joined_labels(self.labels, labels),
            model=self.model,
            lists=_extended_lists(self.lists, self.model, rows),
            side=self.side.extended(rows.side),
        )

    def remove(self, rows: np.ndarray) -> Self:
        live = self.live.without(rows)
        return type(self)(live, self.labels, self.model, self.lists, self.side, recent=self.recent)

    def take(self, rows: np.ndarray) -> Self:
        side = self.side.values[rows]
        return replace(
            self,
            live=LiveRows(len(rows)),
            labels=self._labels_of(rows),
            lists=self.lists.take(rows, self.model.reach(side)),
            side=AppendOnlyArray(side),
            recent=RecentRows(),
        )

    def merge(self, other: Self) -> Self:
        self.model.check_same_as(other.model)
        parts = [segment.rows() for segment in other.lists.segments]
        return replace(
            self,
            live=self.live.joined(other.live),
            labels=joined_labels(self.labels, other.labels),
            lists=self.lists.extended(parts, other.lists.reach),
            side=self.side.extended(other.side.values),
        )

    def decode(self, rows: np.ndarray) -> Any:
        """A block of rows, given by number, as the model decodes them."""
        side = self.side.values[rows]
        codes = self.lists.codes(rows, cells_of(side))
        return self.model.decode(Encoded(codes, side))


def _extended_lists(lists: InvertedLists, model: Model, rows: Encoded) -> InvertedLists:
    scales, shifts = model.row_terms(rows)
    numbers = np.arange(len(rows.codes), dtype=np.uint32)
    part = Rows(rows.codes, numbers, cells_of(rows.side), scales, shifts)
    return lists.extended([part], model.reach(rows.side))
