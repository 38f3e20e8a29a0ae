"""The matches of a radius search, which may be very many."""

from typing import NamedTuple

import numpy as np

from mgbo_hash._support.checks import check_memory

# A match is an int32 and an int64. A graph of the matches adds a float64 and its own index.
MATCH_BYTES = 28


class Pairs(NamedTuple):
    """m matches in any order."""

    queries: np.ndarray  # (m,)
    rows: np.ndarray  # (m,)
    distances: np.ndarray  # (m,)

    def swapped(self) -> "Pairs":
        """The same matches, with the rows as the queries."""
        return Pairs(self.rows, self.queries, self.distances)

    def take(self, places: np.ndarray | slice) -> "Pairs":
        """Some of the matches, by a mask or by their places."""
        return Pairs(self.queries[places], self.rows[places], self.distances[places])


class Matches(NamedTuple):
    """The matches of query i are at the places from ``starts[i]`` to the next start."""

    starts: np.ndarray  # int64 (n_queries + 1,)
    rows: np.ndarray  # int64 (m,)
    distances: np.ndarray  # int32 (m,)

    def by_query(self, values: np.ndarray) -> np.ndarray:
        """The rows or the distances, as an object array with an array for each query."""
        lists = np.empty(len(self.starts) - 1, object)
        lists.fill(values[:0])
        queries = np.flatnonzero(np.diff(self.starts))
        bounds = zip(self.starts[queries].tolist(), self.starts[queries + 1].tolist(), strict=True)
        lists[queries] = np.fromiter((values[a:b] for a, b in bounds), object, len(queries))
        return lists


class Collector:
    """Gathers matches from any thread. Each is packed in one integer, which sorts as it should.

    A query's matches are ordered by their row, or by their distance and then their row.
    """

    def __init__(self, n_queries: int, n_rows: int, radius: int, *, by_distance: bool) -> None:
        self._n_queries = n_queries
        self._radius = radius
        self._row_bits = n_rows.bit_length()
        self._distance_bits = radius.bit_length()
        self._query_shift = self._row_bits + self._distance_bits
        self._row_shift = 0 if by_distance else self._distance_bits
        self._distance_shift = self._row_bits if by_distance else 0
        if n_queries.bit_length() + self._query_shift > 63:
            raise ValueError(f"{n_queries:,} queries are too many here. Pass fewer at a time.")
        self._parts: list[np.ndarray] = [np.empty(0, np.int64)]
        self._n_matches = 0

    def check_room_for(self, n_matches: int) -> None:
        """Refuse to go on if these and the earlier matches would exhaust memory."""
        total = self._n_matches + n_matches
        check_memory(
            MATCH_BYTES * total,
            f"About {total:,} matches within a radius of {self._radius} bits",
            "Lower the radius, pass fewer queries at a time, or use kneighbors.",
        )

    def add(self, pairs: Pairs) -> None:
        """Keep some matches."""
        self.check_room_for(len(pairs.rows))
        packed = pairs.queries.astype(np.int64) << self._query_shift
        packed |= pairs.rows.astype(np.int64, copy=False) << self._row_shift
        packed |= pairs.distances.astype(np.int64) << self._distance_shift
        self._parts.append(packed)
        self._n_matches += len(packed)

    def finish(self) -> Matches:
        """All matches, in order."""
        packed = np.concatenate(self._parts)
        self._parts.clear()
        packed.sort()
        starts = packed.searchsorted(np.arange(self._n_queries + 1) << self._query_shift)
        # The cast keeps the low bits, and spares an int64 copy.
        distances = np.empty(len(packed), np.int32)
        np.right_shift(packed, self._distance_shift, out=distances, casting="unsafe")
        distances &= 2**self._distance_bits - 1
        packed >>= self._row_shift
        packed &= 2**self._row_bits - 1
        return Matches(starts, packed, distances)
