"""All that a `HammingNeighbors` holds at one moment."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import RowLabels, joined_labels
from mgbo_hash.codes.groups import Groups
from mgbo_hash.codes.packing import Codes, check_bit_order, common_width
from mgbo_hash.neighbors.hamming.radius.search import TableCache
from mgbo_hash.neighbors.state import AppendOnlyArray, IndexState, LiveRows

# Grouping equal codes costs about as much as scanning them for this many queries.
GROUPING_QUERIES = 256


@dataclass
class GroupCache:
    """The groups of equal codes in one state, which are made once enough queries have come."""

    n_queries: int = 0
    was_tried: bool = False
    groups: Groups | None = None


@dataclass(eq=False)
class HammingState(IndexState):
    """The state of a `HammingNeighbors`."""

    words: AppendOnlyArray  # (n_rows, n_words), as `Codes.words` gives them.
    n_bits: int | None  # None if all codes came packed.
    n_bytes: int
    bit_names: list[Any]  # The columns, if the first codes came as a table.
    # Only a saved file has these, so that the processes which map it need not each make their own.
    saved_groups: Groups | None = None
    tables: TableCache = field(default_factory=TableCache, kw_only=True)  # For radius searches.
    _cache: GroupCache = field(init=False, default_factory=GroupCache)

    def __post_init__(self) -> None:
        # The kernels check no bounds, so a state from a file must agree with itself.
        if len(self.words.values) != self.live.n_rows:
            raise ValueError("the codes do not match the number of rows")

    @classmethod
    def of(cls, codes: Codes, labels: RowLabels | None) -> "HammingState":
        """The state that holds a copy of these codes."""
        return cls(
            live=LiveRows(len(codes)),
            labels=labels,
            words=AppendOnlyArray(codes.words(copy=True)),
            n_bits=codes.n_bits,
            n_bytes=codes.n_bytes,
            bit_names=list(codes.names),
        )

    @property
    def codes(self) -> Codes:
        """The indexed codes."""
        packed = self.words.values.view(np.uint8)[:, : self.n_bytes]
        return Codes(packed, self.n_bits, self.bit_names)

    def read(self, X: MatrixLike) -> Codes:
        """Checked codes that can be compared with the indexed ones."""
        codes = Codes.read(X, "X", n_bytes=self.n_bytes)
        common_width(codes, self.codes)
        return codes

    def append(self, codes: Codes, labels: RowLabels | None) -> Self:
        """The state with more codes, which `read` has checked."""
        words = self.words.extended(codes.words())
        return type(self)(
            live=self.live.extended(len(codes)),
            labels=joined_labels(self.labels, labels),
            words=words,
            n_bits=self.n_bits or codes.n_bits,
            n_bytes=self.n_bytes,
            bit_names=self.bit_names,
            tables=self.tables if words.lineage is self.words.lineage else TableCache(),
        )

    def remove(self, rows: np.ndarray) -> Self:
        live = self.live.without(rows)
        return type(self)(
            live,
            self.labels,
            self.words,
            self.n_bits,
            self.n_bytes,
            self.bit_names,
            tables=self.tables,
        )

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            live=LiveRows(len(rows)),
            labels=self._labels_of(rows),
            words=AppendOnlyArray(self.words.values[rows]),
            saved_groups=None,
            tables=TableCache(),
        )

    def merge(self, other: Self) -> Self:
        own_codes = self.codes
        other_codes = other.codes
        n_bits = other_codes.n_bits or own_codes.max_bits
        if not (own_codes.can_have(n_bits) and other_codes.can_have(n_bits)):
            raise ValueError(
                f"The indexes differ in code length: this has {own_codes.describe(n_bits)}, and "
                f"the other has {other_codes.describe(n_bits)}."
            )
        check_bit_order(self.bit_names, other.bit_names)
        return replace(self.append(other_codes, other.labels), live=self.live.joined(other.live))

    def groups(self, n_queries: int) -> Groups | None:
        """Count some more queries, and give the groups of the live rows if they pay by now."""
        if self.saved_groups is not None:
            return self.saved_groups
        cache = self._cache
        cache.n_queries += n_queries
        if cache.n_queries >= GROUPING_QUERIES and not cache.was_tried:
            cache.was_tried = True
            cache.groups = self._group_live_rows()
        return cache.groups

    def for_saving(self) -> Self:
        return replace(self, saved_groups=self.groups(GROUPING_QUERIES))

    def _group_live_rows(self) -> Groups | None:
        words = self.words.values
        is_whole = self.live.count == self.n_rows
        groups = Groups.of(words if is_whole else words[self.live.mask])
        if groups is None:
            return None
        rows = np.flatnonzero(~self.live.removed())
        return replace(groups, members=rows.astype(np.min_scalar_type(self.n_rows))[groups.members])
