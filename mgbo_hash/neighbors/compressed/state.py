"""All that a `CompressedNeighbors` holds at one moment."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mgbo_hash._support.alignment import RowLabels, joined_labels
from mgbo_hash.neighbors.compressed.centroids import CellRanking
from mgbo_hash.neighbors.compressed.distance import Rows
from mgbo_hash.neighbors.compressed.drift import RecentRows
from mgbo_hash.neighbors.compressed.lists import InvertedLists, first_allowed
from mgbo_hash.neighbors.compressed.model import Batch, Model
from mgbo_hash.neighbors.compressed.scan import KERNELS
from mgbo_hash.neighbors.state import IndexState, LiveRows


@dataclass(eq=False)
class CompressedState(IndexState):
    """The state of a `CompressedNeighbors`."""

    model: Model
    lists: InvertedLists
    recent: RecentRows = field(default_factory=RecentRows, kw_only=True)

    def __post_init__(self) -> None:
        # The kernels check no bounds, so a state from a file must agree with itself.
        if self.lists.n_rows != self.live.n_rows:
            raise ValueError("the lists do not match the number of rows")

    @classmethod
    def of(cls, model: Model, rows: Rows, labels: RowLabels | None = None) -> "CompressedState":
        """The state that holds these rows alone."""
        return cls(LiveRows(len(rows.codes)), labels, model, model.empty_lists().extended(rows))

    def append(self, batch: Batch, labels: RowLabels | None, verbose: bool) -> Self:
        """The state with more rows. Rows that the model serves badly are refused."""
        rows = self.model.encode(batch, verbose)
        return type(self)(
            recent=self.recent.checked(self.model, batch.X, rows),
            live=self.live.extended(len(rows.codes)),
            labels=joined_labels(self.labels, labels),
            model=self.model,
            lists=self.lists.extended(rows),
        )

    def remove(self, rows: np.ndarray) -> Self:
        live = self.live.without(rows)
        return type(self)(live, self.labels, self.model, self.lists, recent=self.recent)

    def take(self, rows: np.ndarray) -> Self:
        lists = self.lists.take(rows)
        return type(self)(LiveRows(len(rows)), self._labels_of(rows), self.model, lists)

    def merge(self, other: Self) -> Self:
        self.model.check_same_as(other.model)
        return replace(
            self,
            live=self.live.joined(other.live),
            labels=joined_labels(self.labels, other.labels),
            lists=self.lists.extended(other.lists.rows()),
        )

    @cached_property
    def live_ranking(self) -> CellRanking:
        """The `ranking` of the rows that are not removed."""
        return self.ranking(self.live.mask)

    def ranking(self, allowed: np.ndarray) -> CellRanking:
        """How a search among some rows ranks the cells. Other rows have no say in that."""
        if self.model.n_cells == 1:
            return CellRanking.of(self.model.quantizer.cells, np.ones(1, np.float32))
        kernels = KERNELS.if_loaded()
        find = first_allowed if kernels is None else kernels.first_allowed
        return CellRanking.of(self.model.quantizer.cells, self.lists.longest_rows(allowed, find))
