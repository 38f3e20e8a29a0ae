"""Inverted lists: the codes by cell, in blocks that a byte shuffle can scan.

The lists are a few immutable segments, as in a log-structured merge tree. So an append copies only
the recent rows, and a search that is under way keeps the rows that it started with.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The rows of a block, whose first bytes lie together, then their second, and so on.
BLOCK = 32
# A segment is merged into the one before it, unless that is this many times longer.
MERGE_RATIO = 4
# Rows are numbered in 32 bits.
MAX_ROWS = 2**32 - 1


class Rows(NamedTuple):
    """m rows in any order: (m, n_bytes) codes, and their numbers, cells, scales and shifts."""

    codes: np.ndarray
    numbers: np.ndarray
    cells: np.ndarray
    scales: np.ndarray
    shifts: np.ndarray


class Segment(NamedTuple):
    """m rows in the order of cell and then number. Cell c is from ``starts[c]`` to the next."""

    blocks: np.ndarray  # uint8 (n_blocks, n_bytes, BLOCK)
    numbers: np.ndarray  # uint32 (m,)
    starts: np.ndarray  # int64 (n_cells + 1,)
    scales: np.ndarray  # float32 (n_blocks * BLOCK,), as are the shifts
    shifts: np.ndarray

    @classmethod
    def of(cls, rows: Rows, n_cells: int) -> "Segment":
        """From rows whose numbers rise within each cell."""
        order = np.argsort(rows.cells.astype(np.min_scalar_type(n_cells)), kind="stable")
        padded = np.append(order, np.zeros(-len(order) % BLOCK, np.intp))
        blocks = rows.codes.take(padded, axis=0).reshape(-1, BLOCK, rows.codes.shape[1])
        starts = np.append(0, np.bincount(rows.cells, minlength=n_cells).cumsum())
        terms = (one[padded].astype(np.float32, copy=False) for one in (rows.scales, rows.shifts))
        return cls(
            blocks.transpose(0, 2, 1).copy(), rows.numbers[order].astype(np.uint32), starts, *terms
        )

    def codes(self, places: np.ndarray) -> np.ndarray:
        """The (m, n_bytes) codes at some places."""
        return self.blocks[places // BLOCK, :, places % BLOCK]

    def rows(self, places: np.ndarray | None = None) -> Rows:
        """The rows at some sorted places, or all."""
        places = np.arange(len(self.numbers)) if places is None else places
        counts = np.diff(places.searchsorted(self.starts))
        cells = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return Rows(
            self.codes(places),
            self.numbers[places],
            cells,
            self.scales[places],
            self.shifts[places],
        )

    def places(self, numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where some rows of known cells are: a binary search in each one's cell."""
        low, high = self.starts[cells], self.starts[1:][cells] - 1
        for _ in range(int((high - low).max(initial=0)).bit_length()):
            middle = (low + high) // 2
            is_later = self.numbers[middle] < numbers
            low, high = np.where(is_later, middle + 1, low), np.where(is_later, high, middle)
        return low


@dataclass(frozen=True)
class InvertedLists:
    """Each segment's rows follow the last one's. ``sizes`` and ``reach`` are by cell."""

    segments: tuple[Segment, ...]
    n_rows: int
    n_bytes: int
    sizes: np.ndarray
    reach: np.ndarray

    @classmethod
    def empty(cls, n_cells: int, n_bytes: int) -> "InvertedLists":
        """With no rows."""
        return cls((), 0, n_bytes, np.zeros(n_cells, np.int64), np.zeros(n_cells, np.float32))

    def extended(self, parts: list[Rows], reach: np.ndarray) -> "InvertedLists":
        """These lists with more rows, which are numbered from 0 among themselves."""
        n_cells, n_new = len(self.sizes), sum(len(part.codes) for part in parts)
        if self.n_rows + n_new > MAX_ROWS:
            raise ValueError(f"An index holds at most {MAX_ROWS:,} rows. Use several shards.")
        if not n_new:
            return self
        sizes = self.sizes + sum(np.bincount(part.cells, minlength=n_cells) for part in parts)
        parts = [part._replace(numbers=part.numbers + np.uint32(self.n_rows)) for part in parts]
        segments, n_merged = list(self.segments), n_new
        while segments and len(segments[-1].numbers) < MERGE_RATIO * n_merged:
            parts.insert(0, segments.pop().rows())
            n_merged += len(parts[0].codes)
        rows, parts = Rows(*map(np.concatenate, zip(*parts, strict=True))), []
        segments.append(Segment.of(rows, n_cells))
        return InvertedLists(
            tuple(segments), self.n_rows + n_new, self.n_bytes, sizes, np.maximum(self.reach, reach)
        )

    def take(self, numbers: np.ndarray, reach: np.ndarray) -> "InvertedLists":
        """The lists of the rows with these sorted numbers, which are numbered afresh."""
        new_numbers = np.full(self.n_rows, MAX_ROWS, np.uint32)
        new_numbers[numbers] = np.arange(len(numbers))
        parts = [
            one.rows(np.flatnonzero(new_numbers[one.numbers] < MAX_ROWS)) for one in self.segments
        ]
        parts = [part._replace(numbers=new_numbers[part.numbers]) for part in parts]
        return self.empty(len(self.sizes), self.n_bytes).extended(parts, reach)

    def all_codes(self) -> np.ndarray:
        """The (n_rows, n_bytes) codes, in the order of the rows."""
        codes = np.empty((self.n_rows, self.n_bytes), np.uint8)
        for segment in self.segments:
            unblocked = segment.blocks.transpose(0, 2, 1).reshape(-1, self.n_bytes)
            codes[segment.numbers] = unblocked[: len(segment.numbers)]
        return codes

    def codes(self, numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The (m, n_bytes) codes of m rows, given their numbers and cells."""
        codes = np.empty((len(numbers), self.n_bytes), np.uint8)
        first = 0
        for segment in self.segments:
            is_own = (numbers >= first) & (numbers < first + len(segment.numbers))
            if len(self.sizes) == 1:
                places = numbers[is_own] - first
            else:
                places = segment.places(numbers[is_own], cells[is_own])
            codes[is_own] = segment.codes(places)
            first += len(segment.numbers)
        return codes
