"""Inverted lists: the codes by cell, in blocks that a byte shuffle can scan.

The lists are a few immutable segments, as in a log-structured merge tree. So an append copies only
the recent rows, and a search that is under way keeps the rows that it started with.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mgbo_hash.quantization.scores import BLOCK, as_blocks, from_blocks

# A segment is merged into the one before it, unless that is this many times longer.
MERGE_RATIO = 4
# Rows are numbered in 32 bits.
MAX_ROWS = 2**32 - 1


class Rows(NamedTuple):
    """m rows in any order."""

    codes: np.ndarray  # uint8 (m, n_bytes)
    numbers: np.ndarray  # uint32 (m,)
    cells: np.ndarray  # (m,)
    scales: np.ndarray  # (m,), the terms of the key in `quantization.scores`
    shifts: np.ndarray  # (m,)

    @classmethod
    def join(cls, parts: list["Rows"]) -> "Rows":
        """The rows of all parts."""
        return cls(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


class Segment(NamedTuple):
    """m rows in the order of cell and then number. A row's position in that order is its place.

    Cells may begin inside a block, and the last block is padded with a real row. So a scan must
    keep to ``starts``.
    """

    blocks: np.ndarray  # uint8 (n_blocks, n_bytes, BLOCK)
    numbers: np.ndarray  # uint32 (m,)
    starts: np.ndarray  # int64 (n_cells + 1,), the first place of each cell
    scales: np.ndarray  # float32 (n_blocks * BLOCK,)
    shifts: np.ndarray  # float32 (n_blocks * BLOCK,)

    @classmethod
    def of(cls, rows: Rows, n_cells: int) -> "Segment":
        """From rows whose numbers rise within each cell."""
        # numpy sorts narrow integers by radix.
        order = np.argsort(rows.cells.astype(np.min_scalar_type(n_cells)), kind="stable")
        padded = np.append(order, np.zeros(-len(order) % BLOCK, np.intp))
        return cls(
            blocks=as_blocks(rows.codes.take(padded, axis=0)),
            numbers=rows.numbers[order].astype(np.uint32),
            starts=np.append(0, np.bincount(rows.cells, minlength=n_cells).cumsum()),
            scales=rows.scales[padded].astype(np.float32, copy=False),
            shifts=rows.shifts[padded].astype(np.float32, copy=False),
        )

    @property
    def n_rows(self) -> int:
        """The number of rows, without the padding of the last block."""
        return len(self.numbers)

    def codes(self, places: np.ndarray) -> np.ndarray:
        """The (m, n_bytes) codes at some places."""
        return self.blocks[places // BLOCK, :, places % BLOCK]

    def rows(self, places: np.ndarray | None = None) -> Rows:
        """The rows at some sorted places, or all."""
        places = np.arange(self.n_rows) if places is None else places
        counts = np.diff(places.searchsorted(self.starts))
        return Rows(
            codes=self.codes(places),
            numbers=self.numbers[places],
            cells=np.repeat(np.arange(len(counts), dtype=np.int32), counts),
            scales=self.scales[places],
            shifts=self.shifts[places],
        )

    def places(self, numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where some rows of known cells are, by a binary search in each one's cell."""
        low = self.starts[cells]
        high = self.starts[1:][cells] - 1
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            is_later = self.numbers[middle] < numbers
            low = np.where(is_later, middle + 1, low)
            high = np.where(is_later, high, middle)
        return low


@dataclass(frozen=True)
class InvertedLists:
    """All rows of an index. Each segment holds the next range of row numbers."""

    segments: tuple[Segment, ...]
    n_rows: int
    n_bytes: int
    sizes: np.ndarray  # (n_cells,), the rows in each cell
    reach: np.ndarray  # (n_cells,), each cell's longest row under inner product, or else zero

    def __post_init__(self) -> None:
        segments = (
            Segment(*(np.require(one, None, "W") for one in part)) for part in self.segments
        )
        object.__setattr__(self, "segments", tuple(segments))
        object.__setattr__(self, "reach", np.array(self.reach))

    @classmethod
    def empty(cls, n_cells: int, n_bytes: int) -> "InvertedLists":
        """With no rows."""
        sizes = np.zeros(n_cells, np.int64)
        return cls((), 0, n_bytes, sizes, reach=np.zeros(n_cells, np.float32))

    @property
    def n_cells(self) -> int:
        """The number of cells, with the empty ones."""
        return len(self.sizes)

    @cached_property
    def is_empty(self) -> np.ndarray:
        """For each cell, whether it has no rows."""
        return self.sizes == 0

    @cached_property
    def n_filled_cells(self) -> int:
        """The number of cells that have rows."""
        return int(np.count_nonzero(self.sizes))

    def extended(self, parts: list[Rows], reach: np.ndarray) -> "InvertedLists":
        """These lists with more rows, which are numbered from 0 among themselves."""
        n_new = sum(len(part.codes) for part in parts)
        if self.n_rows + n_new > MAX_ROWS:
            raise ValueError(f"An index holds at most {MAX_ROWS:,} rows. Use several shards.")
        if not n_new:
            return self
        new_sizes = sum(np.bincount(part.cells, minlength=self.n_cells) for part in parts)
        parts = [part._replace(numbers=part.numbers + np.uint32(self.n_rows)) for part in parts]

        segments = list(self.segments)
        n_merged = n_new
        while segments and segments[-1].n_rows < MERGE_RATIO * n_merged:
            n_merged += segments[-1].n_rows
            parts.insert(0, segments.pop().rows())
        rows = Rows.join(parts)
        del parts  # The new segment needs the memory.
        return InvertedLists(
            segments=(*segments, Segment.of(rows, self.n_cells)),
            n_rows=self.n_rows + n_new,
            n_bytes=self.n_bytes,
            sizes=self.sizes + new_sizes,
            reach=np.maximum(self.reach, reach),
        )

    def take(self, numbers: np.ndarray, reach: np.ndarray) -> "InvertedLists":
        """The lists of the rows with these sorted numbers, which are numbered afresh."""
        dropped = MAX_ROWS  # No row has this number.
        new_numbers = np.full(self.n_rows, dropped, np.uint32)
        new_numbers[numbers] = np.arange(len(numbers))
        parts = []
        for segment in self.segments:
            rows = segment.rows(np.flatnonzero(new_numbers[segment.numbers] != dropped))
            parts.append(rows._replace(numbers=new_numbers[rows.numbers]))
        return self.empty(self.n_cells, self.n_bytes).extended(parts, reach)

    def all_codes(self) -> np.ndarray:
        """The (n_rows, n_bytes) codes, in the order of the rows."""
        codes = np.empty((self.n_rows, self.n_bytes), np.uint8)
        for segment in self.segments:
            codes[segment.numbers] = from_blocks(segment.blocks)[: segment.n_rows]
        return codes

    def codes(self, numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The (m, n_bytes) codes of m rows, given their numbers and cells."""
        codes = np.empty((len(numbers), self.n_bytes), np.uint8)
        first = 0
        for segment in self.segments:
            is_inside = (numbers >= first) & (numbers < first + segment.n_rows)
            if self.n_cells == 1:
                places = numbers[is_inside] - first
            else:
                places = segment.places(numbers[is_inside], cells[is_inside])
            codes[is_inside] = segment.codes(places)
            first += segment.n_rows
        return codes
