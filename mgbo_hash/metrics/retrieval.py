"""One retrieval experiment: queries, a database and what is relevant, scanned in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._blocks import map_blocks, row_blocks
from mgbo_hash._labels import Labels, label_sets
from mgbo_hash.hamming.codes import Codes, common_width
from mgbo_hash.hamming.distances import distinct_codes, queries_per_block, word_distances
from mgbo_hash.metrics.counts import DistanceCounts


@dataclass(frozen=True)
class Retrieval:
    """A query's relevant items are the union of the rows of ``members`` that ``wanted`` names."""

    queries: np.ndarray  # (n_words, n_queries)
    database: np.ndarray  # (n_words, n_items)
    n_bits: int
    wanted: sparse.csr_array  # (n_queries, n_sets)
    members: sparse.csr_array  # (n_sets, n_items)

    @classmethod
    def by_labels(
        cls, query_codes: Any, database_codes: Any, query_labels: Any, database_labels: Any
    ) -> "Retrieval":
        """An item is relevant if it shares a label with the query."""
        queries, database, n_bits = _read_codes(query_codes, database_codes)
        asked = Labels.read(query_labels, "query_labels", queries.shape[1])
        held = Labels.read(database_labels, "database_labels", database.shape[1])
        return cls(queries, database, n_bits, asked.in_columns_of(held), held.indicator.T.tocsr())

    @classmethod
    def by_neighbors(
        cls, query_codes: Any, database_codes: Any, true_neighbors: Any
    ) -> "Retrieval":
        """An item is relevant if the query's row of ``true_neighbors`` lists it."""
        queries, database, n_bits = _read_codes(query_codes, database_codes)
        n_queries, n_items = queries.shape[1], database.shape[1]
        listed = np.asarray(true_neighbors)
        if (
            listed.ndim != 2
            or len(listed) != n_queries
            or listed.dtype.kind not in "iu"
            or not listed.size
        ):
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
        return self.database.shape[1]

    def counts(self) -> DistanceCounts:
        """Count the items, and the relevant items, at each distance from each query."""
        codes, groups = distinct_codes(self.database)
        sizes = np.bincount(groups).astype(np.float64)
        n_bins = self.n_bits + 1
        items, relevant = np.empty((2, self.queries.shape[1], n_bins))

        def count(rows: np.ndarray, hits: np.ndarray) -> None:
            hit_codes, hit_sizes = np.unique(groups[hits], return_counts=True)
            hit_weights = hit_sizes.astype(np.float64)
            for row, distances in zip(
                rows, word_distances(self.queries[:, rows], codes), strict=True
            ):
                items[row] = np.bincount(distances, sizes, n_bins)
                relevant[row] = np.bincount(distances.take(hit_codes), hit_weights, n_bins)

        self._for_each_block(count, codes.shape[1])
        return DistanceCounts(items, relevant)

    def mean_over_ranks(self, score: Callable[[np.ndarray], Any]) -> np.ndarray:
        """The mean of ``score(ranks)``, given each query's relevant items' ranks, from 1.

        Equidistant items are ranked in the order of the database.
        """

        def total(rows: np.ndarray, hits: np.ndarray) -> np.ndarray:
            is_hit = np.zeros(self.n_items, bool)
            is_hit[hits] = True
            distances = word_distances(self.queries[:, rows], self.database)
            orders = (np.argsort(row, kind="stable") for row in distances)
            return np.sum([score(np.flatnonzero(is_hit[order]) + 1) for order in orders], axis=0)

        return np.sum(self._for_each_block(total, self.n_items), axis=0) / self.queries.shape[1]

    def _for_each_block(
        self, work: Callable[[np.ndarray, np.ndarray], Any], n_scanned: int
    ) -> list[Any]:
        """Call ``work(queries, their relevant items)`` on blocks of queries that want the same."""
        starts, indices = self.members.indptr, self.members.indices

        def run(block: tuple[np.ndarray, np.ndarray]) -> Any:
            sets, rows = block
            parts = [indices[starts[one] : starts[one + 1]] for one in sets]
            hits = parts[0] if len(parts) == 1 else np.unique(np.concatenate([indices[:0], *parts]))
            return work(rows, hits)

        blocks = [
            (sets, rows[part])
            for sets, rows in label_sets(self.wanted)
            for part in row_blocks(len(rows), queries_per_block(n_scanned))
        ]
        return map_blocks(run, blocks)


def _read_codes(query_codes: Any, database_codes: Any) -> tuple[np.ndarray, np.ndarray, int]:
    queries = Codes.read(query_codes, "query_codes")
    database = Codes.read(database_codes, "database_codes")
    if not (len(queries) and len(database)):
        raise ValueError(
            "query_codes and database_codes must each hold at least one code; "
            f"got {len(queries)} and {len(database)}."
        )
    return queries.words(), database.words(), common_width(queries, database)
