"""Inverted lists: the rows by cell, in blocks that a byte shuffle can scan.

The lists are a few immutable segments, as in a log-structured merge tree. So an append copies only
the recent rows, and a search that is under way keeps the rows that it started with.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import read_only
from mgbo_hash._support.ranges import concatenated_ranges, entry_rows
from mgbo_hash.neighbors.compressed.distance import Rows, widened_scales

# The codes of a block, whose first bytes lie together, then their second, and so on. One byte
# shuffle then looks up a half byte of all of them.
BLOCK = 32
# A segment is merged into the one before it, unless that is this many times longer.
MERGE_RATIO = 4
# A scan tags a row with its number, and below that with its place, in this many bits.
PLACE_BITS = 32
# So that a tag fits int64.
MAX_ROWS = 2**31 - 1


class Segment(NamedTuple):
    """The rows numbered from ``first``, by cell. They lie at the places from ``first`` on.

    A cell has its rows by number; or under inner product, the longest first. Cells may begin inside
    a block, and the last block is padded. So a scan must keep to ``starts``.
    """

    first: int
    starts: np.ndarray  # int64 (n_cells + 1,), where each cell begins in the arrays below
    numbers: np.ndarray  # uint32 (m,); or empty in one cell, where a row's number is its place
    blocks: np.ndarray  # uint8 (n_blocks, n_bytes, BLOCK)
    lengths: np.ndarray  # As in `Rows`.
    scales: np.ndarray  # (n_blocks * BLOCK,), as in `Rows`
    shifts: np.ndarray  # (n_blocks * BLOCK,)

    @property
    def n_rows(self) -> int:
        """The number of rows, without the padding of the last block."""
        return int(self.starts[-1])

    def numbers_at(self, places: np.ndarray) -> np.ndarray:
        """The int64 numbers of the rows at some of this segment's own places."""
        return self.numbers[places].astype(np.int64) if len(self.numbers) else self.first + places

    def rows_at(self, places: np.ndarray) -> Rows:
        """The rows at some of this segment's own places."""
        return Rows(
            codes=self.blocks[places // BLOCK, :, places % BLOCK],
            cells=self.starts.searchsorted(places, "right") - 1,
            scales=self.scales[places],
            shifts=self.shifts[places],
            lengths=self.lengths[places],
        )

    def rows(self) -> tuple[Rows, np.ndarray]:
        """All rows as they lie, and their numbers."""
        n_rows = self.n_rows
        codes = from_blocks(self.blocks)[:n_rows]
        cells = entry_rows(self.starts)
        rows = Rows(codes, cells, self.scales[:n_rows], self.shifts[:n_rows], self.lengths)
        return rows, self.numbers_at(np.arange(n_rows))


def first_allowed(segment: Segment, allowed: np.ndarray) -> np.ndarray:
    """The first place of each cell whose row a mask allows, or the cell's end if there is none."""
    places = segment.starts[:-1].copy()
    ends = segment.starts[1:]
    filled = np.flatnonzero(places < ends)
    barred = filled[~allowed[segment.numbers[places[filled]]]]
    tried = concatenated_ranges(places[barred], (ends - places)[barred])
    found = np.append(tried[allowed[segment.numbers[tried]]], segment.n_rows)
    places[barred] = np.minimum(found[found.searchsorted(places[barred])], ends[barred])
    return places


@dataclass(frozen=True)
class InvertedLists:
    """All rows of an index. Each segment holds the next range of row numbers."""

    n_cells: int
    n_bytes: int
    segments: tuple[Segment, ...] = ()

    def __post_init__(self) -> None:
        # Kernels check no bounds, so lists from a file must agree with themselves.
        n_rows = 0
        for segment in self.segments:
            if not self._is_sound(segment, first=n_rows):
                raise ValueError("the lists do not match their sizes")
            n_rows += segment.n_rows
        segments = tuple(Segment(one.first, *map(read_only, one[1:])) for one in self.segments)
        object.__setattr__(self, "segments", segments)

    def _is_sound(self, segment: Segment, first: int) -> bool:
        n_blocks = -(-segment.n_rows // BLOCK)
        return (
            segment.first == first
            and segment.starts.shape == (self.n_cells + 1,)
            and len(segment.numbers) == (segment.n_rows if self.n_cells > 1 else 0)
            and segment.blocks.shape == (n_blocks, self.n_bytes, BLOCK)
            and segment.scales.shape == segment.shifts.shape == (n_blocks * BLOCK,)
        )

    @cached_property
    def n_rows(self) -> int:
        """The number of rows."""
        return sum(segment.n_rows for segment in self.segments)

    def extended(self, rows: Rows) -> "InvertedLists":
        """These lists with more rows, which get the next numbers."""
        n_merged = len(rows.codes)
        if self.n_rows + n_merged > MAX_ROWS:
            raise ValueError(f"An index holds at most {MAX_ROWS:,} rows. Use several shards.")
        if not n_merged:
            return self
        parts = [rows]
        numbers = [np.arange(self.n_rows, self.n_rows + n_merged)]
        segments = list(self.segments)
        first = self.n_rows
        while segments and segments[-1].n_rows < MERGE_RATIO * n_merged:
            older = segments.pop()
            older_rows, older_numbers = older.rows()
            parts.insert(0, older_rows)
            numbers.insert(0, older_numbers)
            n_merged += older.n_rows
            first = older.first
        rows = Rows.join(parts)
        del parts  # The new segment needs the memory.
        newest = self._segment(rows, np.concatenate(numbers), first)
        return replace(self, segments=(*segments, newest))

    def _segment(self, rows: Rows, numbers: np.ndarray, first: int) -> Segment:
        """From rows whose numbers rise within each cell, but for their order by length."""
        cells = rows.cells.astype(np.min_scalar_type(self.n_cells))  # numpy sorts these by radix.
        order = np.lexsort((*np.invert(rows.lengths.T), cells))
        padded = np.append(order, np.zeros(-len(order) % BLOCK, np.intp))
        return Segment(
            first=first,
            starts=np.append(0, np.bincount(cells, minlength=self.n_cells).cumsum()),
            numbers=numbers[order if self.n_cells > 1 else []].astype(np.uint32),
            blocks=as_blocks(rows.codes.take(padded, axis=0)),
            lengths=rows.lengths[order],
            scales=rows.scales[padded],
            shifts=rows.shifts[padded],
        )

    def take(self, numbers: np.ndarray) -> "InvertedLists":
        """The lists of the rows with these sorted numbers, which are numbered afresh."""
        empty = replace(self, segments=())
        return empty.extended(self.rows_at(self.places(numbers))) if len(numbers) else empty

    def places(self, numbers: np.ndarray) -> np.ndarray:
        """Where some rows lie. With cells, that takes a pass over all numbers."""
        if self.n_cells == 1:
            return numbers
        is_wanted = np.zeros(self.n_rows, bool)
        is_wanted[numbers] = True
        places = np.empty(self.n_rows, np.uint32)
        for segment in self.segments:
            own_places = np.flatnonzero(is_wanted[segment.numbers])
            places[segment.numbers[own_places]] = segment.first + own_places
        return places[numbers].astype(np.int64)

    def rows_at(self, places: np.ndarray) -> Rows:
        """The rows at some places. The lists must not be empty."""
        if len(self.segments) == 1:
            return self.segments[0].rows_at(places)
        owners = np.searchsorted([one.first for one in self.segments], places, "right") - 1
        parts = [
            segment.rows_at(places[owners == owner] - segment.first)
            for owner, segment in enumerate(self.segments)
        ]
        return Rows.join(parts).take(np.argsort(np.argsort(owners, kind="stable")))

    def rows(self) -> Rows:
        """All rows, in the order of their numbers."""
        if not self.segments:
            no_codes = np.empty((0, self.n_bytes), np.uint8)
            columns = (np.empty(0, dtype) for dtype in (int, np.uint16, np.int16, np.uint16))
            return Rows(no_codes, *columns)
        parts, numbers = zip(*(segment.rows() for segment in self.segments), strict=True)
        places = np.empty(self.n_rows, np.intp)
        places[np.concatenate(numbers)] = np.arange(self.n_rows)
        return Rows.join(list(parts)).take(places)

    def longest_rows(
        self, allowed: np.ndarray, find: Callable[[Segment, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The length of each cell's longest allowed row, or -1 if it has none.

        ``find`` is a `first_allowed`. Only inner product probes by lengths. Under the other
        metrics, every row counts as 1.
        """
        longest = np.full(self.n_cells, -1, np.float32)
        for segment in self.segments:
            places = find(segment, allowed) if len(allowed) else segment.starts[:-1]
            is_filled = places < segment.starts[1:]
            lengths: Any = np.float32(1)
            if segment.lengths.size:
                lengths = widened_scales(segment.lengths[places * is_filled, 0])
            np.maximum(longest, np.where(is_filled, lengths, np.float32(-1)), out=longest)
        return longest


def as_blocks(codes: np.ndarray) -> np.ndarray:
    """Packed codes, whose number `BLOCK` divides, as (n_blocks, n_bytes, BLOCK)."""
    return codes.reshape(-1, BLOCK, codes.shape[1]).transpose(0, 2, 1).copy()


def from_blocks(blocks: np.ndarray) -> np.ndarray:
    """Undo `as_blocks`."""
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])
