"""Asymmetric distance computation: real-valued queries score codes without decoding them."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.ranges import concatenated_ranges
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.compressed.lists import InvertedLists, Segment
from mgbo_hash.neighbors.driver import Scan
from mgbo_hash.quantization.model import Model
from mgbo_hash.quantization.queries import Probing
from mgbo_hash.quantization.scores import (
    BLOCK,
    TILE_BITS,
    Queries,
    RowTerms,
    code_products,
    keys_of,
)

# A block has at most this many queries, whose tables then stay in cache.
MAX_QUERIES = 256
# It has fewer if their points, or their products with the centroids, would pass this many values.
BLOCK_VALUES = 2**20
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

KERNELS = Kernels("mgbo_hash.neighbors.compressed.kernels")


class AsymmetricScanner(NamedTuple):
    """The `driver.Scanner` of inverted lists."""

    model: Model
    lists: InvertedLists
    n_probes: int
    is_empty: np.ndarray  # (n_cells,), the cells with no row to be found

    @property
    def n_rows(self) -> int:
        return self.lists.n_rows

    @property
    def copy_cost(self) -> float:
        return COPY_COST * len(self.is_empty) / self.n_probes

    @property
    def is_flat(self) -> bool:
        return len(self.is_empty) == 1

    def take(self, rows: np.ndarray) -> Self:
        return self._replace(lists=self.lists.take(rows, self.lists.reach))

    def plan(self, n_queries: int) -> int:
        n_cells = len(self.is_empty)
        scanned_bytes = self.n_rows * self.lists.n_bytes * self.n_probes / n_cells
        n_look_ups = (UNPACKING_COST + PRODUCT_COST * n_queries) * scanned_bytes
        KERNELS.expect_job(1e-9 * n_look_ups + 1e-4 * n_queries * (1 + n_cells / 512))
        return min(MAX_QUERIES, BLOCK_VALUES // max(self.model.width, n_cells))

    def probing(self) -> Probing:
        """How the cells are chosen."""
        ranking = self.model.ranker.cell_ranking(self.lists.reach)
        return self.model.query_encoder.probing(self.n_probes, *ranking, self.is_empty)

    def scan_for(self, queries: Any) -> Scan:
        encoder = self.model.query_encoder
        probing = self.probing()
        kernels = KERNELS.if_loaded()
        if kernels is None:
            terms = encoder.terms(encoder.points(queries), probing)
            return partial(self._scan, scan, queries, terms)
        terms = kernels.terms(encoder, queries, probing)
        is_numpy_quicker = not kernels.HAS_SHUFFLE and _is_dense(terms, len(self.is_empty))
        return partial(self._scan, scan if is_numpy_quicker else kernels.scan, queries, terms)

    def _scan(
        self, scan_segment: Any, queries: Any, terms: Queries, part: slice, best: Best
    ) -> None:
        first = 0
        for segment in self.lists.segments:
            start = max(part.start - first, 0)
            stop = min(part.stop - first, segment.n_rows)
            if start < stop:
                scan_segment(terms, segment, start, stop, best)
            first += segment.n_rows
        if not self.is_flat and best.keys.max() == np.inf:
            self._probe_more(queries, part, best)

    def _probe_more(self, queries: Any, part: slice, best: Best) -> None:
        """Search again, in more cells, for the queries whose lists are not full."""
        n_cells = int(np.count_nonzero(~self.is_empty))
        if self.n_probes >= n_cells:
            return
        short = np.flatnonzero(best.keys.max(axis=1) == np.inf)
        wider = self._replace(n_probes=min(MORE_PROBES * self.n_probes, n_cells))
        again = Best.empty(len(short), best.keys.shape[1], best.filter.of_queries(short))
        wider.scan_for(queries[short])(part, again)
        best.keys[short] = again.keys
        best.rows[short] = again.rows


def scan(queries: Queries, segment: Segment, start: int, stop: int, best: Best) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    if _is_dense(queries, n_cells=len(segment.starts) - 1):
        _scan_by_products(queries, segment, start, stop, best)
    else:
        _scan_by_tables(queries, segment, start, stop, best)


def _is_dense(queries: Queries, n_cells: int) -> bool:
    """Whether so many queries want each row that a matrix product beats their look-ups."""
    n_queries, n_probes = queries.cells.shape
    return n_queries * n_probes / n_cells > UNPACKING_COST + PRODUCT_COST * n_queries


def _scan_by_products(
    queries: Queries, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """One product with all queries for each tile of rows. Cells not probed get an infinite bias."""
    n_cells = len(segment.starts) - 1
    weights = np.zeros((len(queries.tables), n_cells))
    biases = np.full(weights.shape, np.inf)
    np.put_along_axis(weights, queries.cells, queries.weights, axis=1)
    np.put_along_axis(biases, queries.cells, queries.biases, axis=1)
    tile_size = max(TILE_BITS // max(queries.tables.shape), best.keys.shape[1])
    for tile in row_blocks(stop - start, tile_size):
        rows = segment.rows(np.arange(start + tile.start, start + tile.stop))
        cells = rows.cells if n_cells > 1 else [0]
        keys = keys_of(
            code_products(queries.tables, rows.codes),
            RowTerms(rows.scales, rows.shifts),
            offsets=queries.offsets[:, None],
            weights=weights[:, cells],
            biases=biases[:, cells],
        )
        best.admit(keys, rows.numbers)


def _scan_by_tables(queries: Queries, segment: Segment, start: int, stop: int, best: Best) -> None:
    """Each query looks up the bytes of its own cells' blocks, in a table of 256 for each byte."""
    n_bytes = segment.blocks.shape[1]
    padded = np.pad(queries.tables, [(0, 0), (0, 8 * n_bytes - queries.tables.shape[1])])
    table_starts = np.arange(0, 256 * n_bytes, 256)[:, None]
    lows = segment.starts[queries.cells].clip(start, stop)
    highs = segment.starts[queries.cells + 1].clip(start, stop)
    first_blocks = lows // BLOCK
    block_counts = np.where(highs > lows, -(-highs // BLOCK) - first_blocks, 0)

    for query, counts in enumerate(block_counts):
        byte_tables = (padded[query].reshape(-1, 8) @ BYTE_BITS).ravel()
        blocks = concatenated_ranges(first_blocks[query], counts)
        probe_of_block = np.repeat(np.arange(len(counts)), counts)
        own_best = best.of_queries(slice(query, query + 1))
        for tile in row_blocks(len(blocks), 2 * TILE_BITS // (BLOCK * n_bytes)):
            probes = probe_of_block[tile, None]
            places = BLOCK * blocks[tile, None] + np.arange(BLOCK)
            entries = byte_tables.take(segment.blocks[blocks[tile]] + table_starts, mode="clip")
            keys = keys_of(
                entries.sum(axis=1),
                RowTerms(segment.scales[places], segment.shifts[places]),
                offsets=queries.offsets[query],
                weights=queries.weights[query, probes],
                biases=queries.biases[query, probes],
            )
            # A block may hold rows of other cells at either end.
            is_inside = (places >= lows[query, probes]) & (places < highs[query, probes])
            own_best.admit(keys[is_inside][None], segment.numbers[places[is_inside]])
