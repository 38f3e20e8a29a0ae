"""Asymmetric distance computation: real-valued queries score codes without decoding them."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.ranges import concatenated_ranges
from mgbo_hash.neighbors.best import NO_ROW, Best
from mgbo_hash.neighbors.compressed.centroids import CellRanking, query_terms
from mgbo_hash.neighbors.compressed.distance import QueryTerms, ShiftSteps, code_products, keys_of
from mgbo_hash.neighbors.compressed.lists import BLOCK, PLACE_BITS, InvertedLists, Segment
from mgbo_hash.neighbors.compressed.model import Model
from mgbo_hash.neighbors.compressed.pairs import distances_to_listed
from mgbo_hash.neighbors.driver import Neighbors, Scan

# A block has at most this many queries, whose tables then stay in cache.
MAX_QUERIES = 256
# It has fewer if their points, or their products with the centroids, would pass this many values.
BLOCK_VALUES = 2**20
# Bits that are unpacked at a time.
TILE_BITS = 2**18
# A row is scanned this many times faster than it is copied.
COPY_COST = 64
# A query whose cells hold too few allowed rows starts again with this many times the probes.
MORE_PROBES = 4
# In numpy, unpacking a code for a product costs as much as looking it up for this many queries.
UNPACKING_COST = 2
# A query's part in that product costs this fraction of its own look-up.
PRODUCT_COST = 0.15
# The (8, 256) bits of each byte, as -1 and +1.
BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0) * np.float32(2) - 1

KERNELS = Kernels("mgbo_hash.neighbors.compressed.kernels.scan")


class AsymmetricScanner(NamedTuple):
    """The `driver.Scanner` of inverted lists."""

    model: Model
    lists: InvertedLists
    ranking: CellRanking
    n_probes: int
    decodes: bool  # Whether the best rows get their decoded rows' distances in place of keys.

    @property
    def n_rows(self) -> int:
        return self.lists.n_rows

    @property
    def copy_cost(self) -> float:
        return COPY_COST * self.lists.n_cells / self.n_probes

    @property
    def is_flat(self) -> bool:
        return self.lists.n_cells == 1

    def take(self, rows: np.ndarray) -> Self:
        return self._replace(lists=self.lists.take(rows))

    def plan(self, n_queries: int) -> int:
        n_cells = self.lists.n_cells
        scanned_bytes = self.n_rows * self.lists.n_bytes * self.n_probes / n_cells
        n_look_ups = (UNPACKING_COST + PRODUCT_COST * n_queries) * scanned_bytes
        KERNELS.for_job(1e-9 * n_look_ups + 1e-4 * n_queries * (1 + n_cells / 512))
        return min(MAX_QUERIES, BLOCK_VALUES // max(self.model.width, n_cells))

    def scan_for(self, queries: Matrix) -> Scan:
        return partial(self._scan, queries, self._terms(queries))

    def _terms(self, queries: Matrix) -> QueryTerms:
        kernels = KERNELS.if_loaded()
        if kernels is not None:
            return kernels.terms(self.model, queries, self.ranking, self.n_probes)
        quantizer = self.model.quantizer
        points = quantizer.query_points(queries)
        coded = self.model.coded_centroids
        return query_terms(quantizer, coded, points, self.ranking, self.n_probes)

    def resolve(self, queries: Matrix, found: Neighbors) -> Neighbors:
        """Unpack the tags. With ``decodes``, also measure the distances to the decoded rows."""
        keys, tags = found
        is_found = tags != NO_ROW
        if self.decodes:
            places = np.where(is_found, tags % 2**PLACE_BITS, 0)
            model = self.model
            distances = distances_to_listed(
                queries, places, self._decode, model.metric, model.width
            )
            keys = np.where(is_found, distances, keys)
        return keys, np.where(is_found, tags >> PLACE_BITS, NO_ROW)

    def _decode(self, places: np.ndarray) -> Matrix:
        return self.model.quantizer.decode(self.lists.rows_at(places))

    def _scan(self, queries: Matrix, terms: QueryTerms, part: slice, best: Best) -> None:
        """Fill ``best`` with tags, which sort as the rows' numbers do, and hold their places."""
        kernels = KERNELS.if_loaded()
        scan_segment = scan
        if kernels is not None and (
            kernels.HAS_SHUFFLE or not _prefers_products(terms, self.lists.n_cells)
        ):
            scan_segment = kernels.scan
        for segment in self.lists.segments:
            start = max(part.start - segment.first, 0)
            stop = min(part.stop - segment.first, segment.n_rows)
            if start < stop:
                scan_segment(terms, self.model.quantizer.shift_steps, segment, start, stop, best)

        if self.n_probes < self.ranking.n_filled and best.keys.max() == np.inf:
            short = np.flatnonzero(best.keys.max(axis=1) == np.inf)
            wider = self._replace(n_probes=min(MORE_PROBES * self.n_probes, self.ranking.n_filled))
            again = Best.empty(len(short), best.keys.shape[1], best.filter.of_queries(short))
            wider._scan(queries[short], wider._terms(queries[short]), part, again)
            best.keys[short] = again.keys
            best.rows[short] = again.rows


def scan(
    terms: QueryTerms, steps: ShiftSteps, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    if _prefers_products(terms, n_cells=len(segment.starts) - 1):
        _scan_by_products(terms, steps, segment, start, stop, best)
    else:
        _scan_by_tables(terms, steps, segment, start, stop, best)


def _prefers_products(terms: QueryTerms, n_cells: int) -> bool:
    """Whether so many queries want each row that a matrix product beats their look-ups."""
    n_queries, n_probes = terms.cells.shape
    return n_queries * n_probes / n_cells > UNPACKING_COST + PRODUCT_COST * n_queries


def _scan_by_products(
    terms: QueryTerms, steps: ShiftSteps, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """One product with all queries for each tile of rows. Cells not probed get an infinite bias."""
    n_cells = len(segment.starts) - 1
    weights = np.zeros((len(terms.tables), n_cells))
    biases = np.full(weights.shape, np.inf)
    np.put_along_axis(weights, terms.cells, terms.weights, axis=1)
    np.put_along_axis(biases, terms.cells, terms.biases, axis=1)
    tile_size = max(TILE_BITS // max(terms.tables.shape), best.keys.shape[1])
    for tile in row_blocks(stop - start, tile_size):
        places = np.arange(start + tile.start, start + tile.stop)
        rows = segment.rows_at(places)
        cells = rows.cells if n_cells > 1 else [0]
        keys = keys_of(
            code_products(terms.tables, rows.codes),
            *steps.terms(cells, rows.scales, rows.shifts),
            offsets=terms.offsets[:, None],
            weights=weights[:, cells],
            biases=biases[:, cells],
        )
        _offer(keys, segment, places, best)


def _scan_by_tables(
    terms: QueryTerms, steps: ShiftSteps, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """Each query looks up the bytes of its own cells' blocks, in a table of 256 for each byte."""
    n_bytes = segment.blocks.shape[1]
    padded = np.pad(terms.tables, [(0, 0), (0, 8 * n_bytes - terms.tables.shape[1])])
    table_starts = np.arange(0, 256 * n_bytes, 256)[:, None]
    lows = segment.starts[terms.cells].clip(start, stop)
    highs = segment.starts[terms.cells + 1].clip(start, stop)
    first_blocks = lows // BLOCK
    block_counts = np.where(highs > lows, -(-highs // BLOCK) - first_blocks, 0)
    scales = segment.scales.reshape(-1, BLOCK)
    shifts = segment.shifts.reshape(-1, BLOCK)

    for query, counts in enumerate(block_counts):
        byte_tables = (padded[query].reshape(-1, 8) @ BYTE_BITS).ravel()
        all_blocks = concatenated_ranges(first_blocks[query], counts)
        probe_of_block = np.repeat(np.arange(len(counts)), counts)
        own_best = best.of_queries(slice(query, query + 1))
        for tile in row_blocks(len(all_blocks), 2 * TILE_BITS // (BLOCK * n_bytes)):
            blocks = all_blocks[tile]
            probes = probe_of_block[tile, None]
            entries = byte_tables.take(segment.blocks[blocks] + table_starts, mode="clip")
            keys = keys_of(
                entries.sum(axis=1),
                *steps.terms(terms.cells[query, probes], scales[blocks], shifts[blocks]),
                offsets=terms.offsets[query],
                weights=terms.weights[query, probes],
                biases=terms.biases[query, probes],
            )
            # A block may hold rows of other cells at either end.
            places = BLOCK * blocks[:, None] + np.arange(BLOCK)
            is_inside = (places >= lows[query, probes]) & (places < highs[query, probes])
            _offer(keys[is_inside][None], segment, places[is_inside], own_best)


def _offer(keys: np.ndarray, segment: Segment, places: np.ndarray, best: Best) -> None:
    numbers = segment.numbers_at(places)
    best.admit(keys, numbers, tags=(numbers << PLACE_BITS) + (segment.first + places))
