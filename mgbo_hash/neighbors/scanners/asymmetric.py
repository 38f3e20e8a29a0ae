"""Asymmetric distance computation: real-valued queries score codes without decoding them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.driver import Scan
from mgbo_hash.neighbors.scanners.lists import BLOCK, InvertedLists, Segment
from mgbo_hash.quantization.model import Model
from mgbo_hash.quantization.scores import TILE_BITS, Queries, RowTerms, code_products, keys_of

# A block has at most this many queries, and fewer if they would hold more than this many values.
MAX_QUERIES, BLOCK_VALUES = 256, 2**20
# A row is scanned this many times faster than it is copied.
COPY_COST = 64
# A query whose cells hold too few allowed rows starts again with this many times the probes.
MORE_PROBES = 4
# In numpy, unpacking a code for a product costs as much as looking it up for this many queries,
# and a query's part in that product, this fraction of its look-up.
UNPACKING_COST, PRODUCT_COST = 2, 0.15
BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0) * np.float32(2) - 1

KERNELS = Kernels("mgbo_hash.neighbors.kernels.asymmetric")


@dataclass(frozen=True)
class AsymmetricScanner:
    """The `driver.Scanner` of inverted lists. ``is_empty`` marks cells with no row to be found."""

    model: Model
    lists: InvertedLists
    n_probes: int
    is_empty: np.ndarray

    def __len__(self) -> int:
        return self.lists.n_rows

    @property
    def copy_cost(self) -> float:
        return COPY_COST * len(self.is_empty) / self.n_probes

    @property
    def is_divisible(self) -> bool:
        return len(self.is_empty) == 1

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, lists=self.lists.take(rows, self.lists.reach))

    def plan(self, n_queries: int) -> int:
        n_bytes = len(self) * self.lists.n_bytes * self.n_probes / len(self.is_empty)
        KERNELS.for_job(
            (UNPACKING_COST + PRODUCT_COST * n_queries) * n_bytes * 1e-9 + n_queries * 1e-4
        )
        return min(MAX_QUERIES, BLOCK_VALUES // max(self.model.width, len(self.is_empty)))

    def scan_for(self, queries: Any) -> Scan:
        terms = self.model.queries(queries, self.n_probes, self.is_empty, self.lists.reach)
        kernels = KERNELS.for_job(0)
        step = kernels.scanner(terms) if kernels else partial(scan, terms)

        def scan_part(part: slice, best: Best) -> None:
            first = 0
            for segment in self.lists.segments:
                step(
                    segment,
                    max(part.start - first, 0),
                    min(part.stop - first, len(segment.numbers)),
                    best,
                )
                first += len(segment.numbers)
            if self.is_divisible or not len(
                short := np.flatnonzero(best.keys.max(axis=1) == np.inf)
            ):
                return
            if (most := int(np.count_nonzero(~self.is_empty))) > self.n_probes:
                wider = replace(self, n_probes=min(MORE_PROBES * self.n_probes, most))
                again = Best.empty(len(short), best.keys.shape[1], best.filter.of_queries(short))
                wider.scan_for(queries[short])(part, again)
                best.keys[short] = again.keys
                best.rows[short] = again.rows

        return scan_part


def scan(queries: Queries, segment: Segment, start: int, stop: int, best: Best) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    n_queries, n_probes = queries.cells.shape
    n_cells = len(segment.starts) - 1
    is_dense = n_queries * n_probes / n_cells > UNPACKING_COST + PRODUCT_COST * n_queries
    if start < stop:
        (_scan_by_products if is_dense else _scan_by_tables)(queries, segment, start, stop, best)


def _scan_by_products(
    queries: Queries, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """One product with all queries for each tile of rows, where most queries want most rows."""
    n_queries = len(queries.tables)
    n_cells = len(segment.starts) - 1
    weights = np.zeros((n_queries, n_cells))
    biases = np.full((n_queries, n_cells), np.inf)
    np.put_along_axis(weights, queries.cells, queries.weights, 1)
    np.put_along_axis(biases, queries.cells, queries.biases, 1)
    for tile in row_blocks(
        stop - start, max(TILE_BITS // max(queries.tables.shape), best.keys.shape[1])
    ):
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
    """Each query looks up the bytes of its own cells' blocks."""
    n_bytes = segment.blocks.shape[1]
    tables = np.pad(queries.tables, [(0, 0), (0, 8 * n_bytes - queries.tables.shape[1])])
    shifts = np.arange(0, 256 * n_bytes, 256)[:, None]
    lows, highs = (
        one[queries.cells].clip(start, stop) for one in (segment.starts, segment.starts[1:])
    )
    counts = np.where(highs > lows, -(-highs // BLOCK) - lows // BLOCK, 0)
    for query, count in enumerate(counts):
        table = (tables[query].reshape(-1, 8) @ BYTE_BITS).ravel()
        probes = np.repeat(np.arange(len(count)), count)
        numbers = np.arange(len(probes)) + (lows[query] // BLOCK + count - count.cumsum())[probes]
        own = best.of_queries(slice(query, query + 1))
        for tile in row_blocks(len(probes), 2 * TILE_BITS // (BLOCK * n_bytes)):
            probe = probes[tile, None]
            places = BLOCK * numbers[tile, None] + np.arange(BLOCK)
            products = table.take(segment.blocks[numbers[tile]] + shifts, mode="clip").sum(axis=1)
            keys = keys_of(
                products,
                RowTerms(segment.scales[places], segment.shifts[places]),
                offsets=queries.offsets[query],
                weights=queries.weights[query, probe],
                biases=queries.biases[query, probe],
            )
            is_inside = (places >= lows[query, probe]) & (places < highs[query, probe])
            own.admit(keys[is_inside][None], segment.numbers[places[is_inside]])
