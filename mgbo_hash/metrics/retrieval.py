"""One retrieval experiment: queries, a database and what is relevant, scanned in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash._support.containers import as_matrix
from mgbo_hash._support.labels import Labels, class_sizes
from mgbo_hash.codes.distances import (
    KERNELS,
    histograms,
    numpy_seconds,
    queries_per_block,
    word_distances,
)
from mgbo_hash.codes.packing import Codes, common_width
from mgbo_hash.metrics.counts import DistanceCounts

# A set with more than one item in this many is kept as bits, which then take less room than a list.
COMMON = 64

# Counting costs numpy this many times a plain distance.
COUNTING_COST = 2
# Scoring a bin takes the memory of this many distances.
BIN_COST = 32


class Relevance:
    """The relevant items of each query of a `Retrieval`, as bits."""

    def __init__(self, wanted: sparse.csr_array, members: sparse.csr_array) -> None:
        self._wanted = wanted
        self._members = members
        n_items = members.shape[1]
        common = np.flatnonzero(COMMON * np.diff(members.indptr) > n_items)
        self._places = np.full(members.shape[0], -1)
        self._places[common] = np.arange(len(common))
        self._bits = np.empty((len(common), -(-n_items // 8)), np.uint8)
        for place, one in enumerate(common.tolist()):
            self._bits[place] = self._pack([one])

    def bits(self, queries: slice) -> np.ndarray:
        """For each of some queries, a packed row whose bits are set at the relevant items."""
        bits = np.empty((queries.stop - queries.start, self._bits.shape[1]), np.uint8)
        for row, query in enumerate(range(queries.start, queries.stop)):
            sets = _row(self._wanted, query)
            places = self._places[sets]
            np.bitwise_or.reduce(self._bits[places[places >= 0]], axis=0, out=bits[row])
            if rare := sets[places < 0].tolist():
                bits[row] |= self._pack(rare)
        return bits

    def flags(self, queries: slice) -> np.ndarray:
        """The same as booleans."""
        count = self._members.shape[1]
        return np.unpackbits(self.bits(queries), axis=1, count=count, bitorder="little").view(bool)

    def _pack(self, sets: list[int]) -> np.ndarray:
        is_member = np.zeros(self._members.shape[1], bool)
        for one in sets:
            is_member[_row(self._members, one)] = True
        return np.packbits(is_member, bitorder="little")


def _row(matrix: sparse.csr_array, row: int) -> np.ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


@dataclass(frozen=True)
class Retrieval:
    """A query's relevant items are the union of the rows of ``members`` that ``wanted`` names."""

    queries: np.ndarray  # (n_queries, n_words)
    database: np.ndarray  # (n_items, n_words)
    n_bits: int
    wanted: sparse.csr_array  # (n_queries, n_sets)
    members: sparse.csr_array  # (n_sets, n_items)

    @classmethod
    def by_labels(
        cls,
        query_codes: ArrayLike,
        database_codes: ArrayLike,
        query_labels: MatrixLike,
        database_labels: MatrixLike,
    ) -> "Retrieval":
        """An item is relevant if it shares a label with the query."""
        queries, database, n_bits = _read_codes(query_codes, database_codes)
        check_aligned(query_codes=query_codes, query_labels=query_labels)
        check_aligned(database_codes=database_codes, database_labels=database_labels)
        asked = Labels.read(query_labels, "query_labels", len(queries))
        held = Labels.read(database_labels, "database_labels", len(database))
        wanted = asked.in_columns_of(held)
        if asked.indicator.nnz and not (wanted @ class_sizes(held.indicator)).any():
            raise ValueError(
                "The labels do not match, so no query has a relevant item: query_labels holds "
                f"{asked.keys()[:3]}, and database_labels holds {held.keys()[:3]}. Encode both "
                "sets of labels in one way, and pass all queries in one call."
            )
        return cls(queries, database, n_bits, wanted, held.indicator.T.tocsr())

    @classmethod
    def by_neighbors(
        cls, query_codes: ArrayLike, database_codes: ArrayLike, true_neighbors: ArrayLike
    ) -> "Retrieval":
        """An item is relevant if the query's row of ``true_neighbors`` lists it."""
        queries, database, n_bits = _read_codes(query_codes, database_codes)
        check_aligned(query_codes=query_codes, true_neighbors=true_neighbors)
        n_queries = len(queries)
        n_items = len(database)
        listed = np.asarray(as_matrix(true_neighbors, "true_neighbors"))
        if listed.dtype == object:  # As pandas gives its nullable integers.
            listed = np.array(listed.tolist())
        has_the_shape = listed.ndim == 2 and len(listed) == n_queries and listed.size > 0
        if not has_the_shape or listed.dtype.kind not in "iu":
            raise ValueError(
                f"true_neighbors must be a 2-D array of indices with a row for each of the "
                f"{n_queries} queries; got shape {listed.shape} and dtype {listed.dtype}."
            )
        if listed.min() < 0 or listed.max() >= n_items:
            raise ValueError(
                f"true_neighbors must hold indices from 0 to {n_items - 1}; "
                f"got {listed.min()} to {listed.max()}."
            )
        pairs = np.repeat(np.arange(n_queries), listed.shape[1]), listed.ravel()
        members = sparse.csr_array((np.ones(listed.size), pairs), shape=(n_queries, n_items))
        return cls(queries, database, n_bits, sparse.eye_array(n_queries, format="csr"), members)

    @property
    def n_items(self) -> int:
        """The size of the database."""
        return len(self.database)

    def mean(self, score: Callable[[DistanceCounts], np.ndarray]) -> np.ndarray:
        """The mean over queries of a score, or a row of scores, of each one's counts."""
        totals = self.sum_over_counts(lambda rows, counts: score(counts).sum(axis=0))
        return totals / len(self.queries)

    def sum_over_counts(self, total: Callable[[slice, DistanceCounts], Any]) -> np.ndarray:
        """The sum of ``total(queries, their counts by distance)`` over blocks of queries."""
        relevance = Relevance(self.wanted, self.members)
        n_bins = self.n_bits + 1
        KERNELS.for_job(numpy_seconds(len(self.queries), self.database) * COUNTING_COST)

        def count(rows: slice) -> tuple[Any]:
            counts = histograms(self.queries[rows], self.database, relevance.bits(rows), n_bins)
            items = counts.sum(axis=2, dtype=np.float64)
            relevant = counts[..., 1].astype(np.float64)
            return (total(rows, DistanceCounts(items, relevant)),)

        size = queries_per_block(max(self.n_items, BIN_COST * n_bins))
        return sum_blocks(count, row_blocks(len(self.queries), size))[0]

    def mean_over_ranks(self, score: Callable[[np.ndarray], Any]) -> np.ndarray:
        """The mean of ``score(ranks)``, given each query's relevant items' ranks, from 1.

        Equidistant items are ranked in the order of the database.
        """
        relevance = Relevance(self.wanted, self.members)
        narrow = np.min_scalar_type(self.n_bits)

        def total(rows: slice) -> tuple[np.ndarray]:
            distances = word_distances(self.queries[rows], self.database).astype(narrow, copy=False)
            scores = []
            for is_relevant, own_distances in zip(relevance.flags(rows), distances, strict=True):
                ranking = own_distances.argsort(kind="stable")
                scores.append(score(np.flatnonzero(is_relevant[ranking]) + 1))
            return (np.sum(scores, axis=0),)

        blocks = row_blocks(len(self.queries), queries_per_block(self.n_items))
        return sum_blocks(total, blocks)[0] / len(self.queries)


def _read_codes(
    query_codes: ArrayLike, database_codes: ArrayLike
) -> tuple[np.ndarray, np.ndarray, int]:
    database = Codes.read(database_codes, "database_codes")
    queries = Codes.read(query_codes, "query_codes", n_bytes=database.n_bytes)
    if not (len(queries) and len(database)):
        raise ValueError(
            "query_codes and database_codes must each hold at least one code; "
            f"got {len(queries)} and {len(database)}."
        )
    return queries.words(), database.words(), common_width(queries, database)
