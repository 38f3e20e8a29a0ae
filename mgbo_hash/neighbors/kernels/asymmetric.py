"""The compiled twin of `scanners.asymmetric.scan`.

Byte shuffles bound the keys of a block of rows. Only a row that its bound does not rule out is
scored exactly, and so the results are those of numpy.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from mgbo_hash._support.jit import address, bundle, kernel, lowest_bit, prefetch, splat, vector_at
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.kernels.heap import BEST, offer
from mgbo_hash.neighbors.kernels.queries import QUERIES
from mgbo_hash.neighbors.kernels.shuffle import block_sums, fill_half_byte_sums, fill_shuffle_tables
from mgbo_hash.neighbors.scanners.lists import Segment
from mgbo_hash.quantization.scores import BLOCK, Queries

# A flat index is scanned in stretches of this many bytes, which stay in cache for all queries.
STRETCH_BYTES = 2**18

SEGMENT = bundle(
    Segment,
    types.uint8[:, :, ::1],
    types.uint32[::1],
    types.int64[::1],
    types.float32[::1],
    types.float32[::1],
)


class Tables(NamedTuple):
    """What the scan looks up, for n queries."""

    for_shuffles: np.ndarray  # uint8 (n, 2, n_bytes, BLOCK)
    # For the shuffles' sum S, ``table . b`` is at most ``slope * S + intercept``.
    slopes: np.ndarray  # (n,)
    intercepts: np.ndarray  # (n,)
    # ``table . b`` is twice the sum of these over the half bytes, less the table's total.
    exact: np.ndarray  # int32 (n, 2 * n_bytes, 16)
    totals: np.ndarray  # int32 (n,)


@njit(nogil=True)
def _tables_of(queries: Queries, n_bytes: int) -> Tables:
    n_queries, n_bits = queries.tables.shape
    tables = Tables(
        np.empty((n_queries, 2, n_bytes, BLOCK), np.uint8),
        np.empty(n_queries),
        np.empty(n_queries),
        np.empty((n_queries, 2 * n_bytes, 16), np.int32),
        np.empty(n_queries, np.int32),
    )
    entries = np.zeros(8 * n_bytes, np.int32)
    for query in range(n_queries):
        step, total, error = fill_shuffle_tables(queries.tables[query], tables.for_shuffles[query])
        tables.slopes[query] = 2 * step
        tables.intercepts[query] = error - step * total
        for bit in range(n_bits):
            entries[bit] = queries.tables[query, bit]
        fill_half_byte_sums(entries, tables.exact[query])
        tables.totals[query] = entries.sum()
    return tables


@intrinsic
def _promising_rows(
    typing_context: Any, addresses: Any, n_bytes: Any, terms: Any, limit: Any
) -> Any:
    """A bit for each row of a block, set if the bound on its key is at most the limit.

    The addresses are those of the block, the tables, the scales and the shifts. The terms are the
    slope, the intercept, the offset, the weight and the bias.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at_block, at_tables, at_scales, at_shifts = (
            builder.extract_value(values[0], place) for place in range(4)
        )
        slope, intercept, offset, weight, bias = (
            splat(builder, builder.extract_value(values[2], place), BLOCK) for place in range(5)
        )
        singles = ir.VectorType(ir.FloatType(), BLOCK)
        doubles = ir.VectorType(ir.DoubleType(), BLOCK)
        sums = builder.uitofp(block_sums(builder, at_block, at_tables, values[1]), doubles)
        scales = builder.fpext(vector_at(builder, singles, at_scales), doubles)
        shifts = builder.fpext(vector_at(builder, singles, at_shifts), doubles)

        # The operations are those of the exact key, so rounding cannot put the bound above that.
        products = builder.fadd(builder.fmul(slope, sums), intercept)
        gains = builder.fmul(builder.fadd(products, offset), scales)
        bounds = builder.fsub(builder.fadd(builder.fmul(weight, shifts), bias), gains)
        are_within = builder.fcmp_ordered("<=", bounds, splat(builder, values[3], BLOCK))
        return builder.zext(builder.bitcast(are_within, ir.IntType(BLOCK)), ir.IntType(64))

    return types.int64(addresses, types.intp, terms, types.float64), generate


@njit(nogil=True, inline="always")
def _prefetch_block(segment: Segment, block: int) -> None:
    n_bytes = segment.blocks.shape[1] * BLOCK
    prefetch(address(segment.blocks) + block * n_bytes, n_bytes)
    prefetch(address(segment.scales) + block * 4 * BLOCK, 4 * BLOCK)
    prefetch(address(segment.shifts) + block * 4 * BLOCK, 4 * BLOCK)
    prefetch(address(segment.numbers) + block * 4 * BLOCK, 4 * BLOCK)


@njit(nogil=True, inline="always")
def _exact_product(tables: Tables, query: int, blocks: np.ndarray, block: int, row: int) -> int:
    total = 0
    for byte in range(blocks.shape[1]):
        value = blocks[np.uint64(block), byte, np.uint64(row)]
        total += tables.exact[np.uint64(query), np.uint64(2 * byte), value >> 4]
        total += tables.exact[np.uint64(query), np.uint64(2 * byte + 1), value & 15]
    return 2 * total - tables.totals[query]


@njit(nogil=True)
def _scan_cells(
    queries: Queries,
    tables: Tables,
    query: int,
    segment: Segment,
    start: int,
    stop: int,
    best: Best,
) -> None:
    """Offer to one query the rows of its cells that lie between two places."""
    n_bytes = segment.blocks.shape[1]
    n_probes = queries.cells.shape[1]
    at_tables = address(tables.for_shuffles) + query * 2 * n_bytes * BLOCK
    offset = queries.offsets[query]
    for probe in range(n_probes):
        cell = queries.cells[query, probe]
        low = max(segment.starts[cell], start)
        high = min(segment.starts[cell + 1], stop)
        if low >= high:
            continue
        weight = queries.weights[query, probe]
        bias = queries.biases[query, probe]
        terms = (tables.slopes[query], tables.intercepts[query], offset, weight, bias)
        # Cells lie far apart in memory, so the next one is fetched while this one is scanned.
        next_cell = queries.cells[query, min(probe + 1, n_probes - 1)]
        ahead = segment.starts[next_cell] // BLOCK

        for block in range(low // BLOCK, (high + BLOCK - 1) // BLOCK):
            if probe + 1 < n_probes:
                _prefetch_block(segment, ahead)
                ahead += 1
            first = block * BLOCK
            addresses = (
                address(segment.blocks) + first * n_bytes,
                at_tables,
                address(segment.scales) + 4 * first,
                address(segment.shifts) + 4 * first,
            )
            promising = _promising_rows(addresses, n_bytes, terms, best.keys[query, 0])
            # A block may hold rows of other cells at either end.
            promising &= (1 << min(high - first, BLOCK)) - (1 << max(low - first, 0))
            while promising:
                row = lowest_bit(promising)
                promising &= promising - 1
                place = np.uint64(first + row)
                product = _exact_product(tables, query, segment.blocks, block, row)
                gain = (product + offset) * segment.scales[place]
                key = (weight * segment.shifts[place] + bias) - gain
                if key <= best.keys[query, 0]:
                    offer(best, query, key, np.int64(segment.numbers[place]))


@kernel(QUERIES, SEGMENT, types.int64, types.int64, BEST)
def scan(queries: Queries, segment: Segment, start: int, stop: int, best: Best) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    n_bytes = segment.blocks.shape[1]
    tables = _tables_of(queries, n_bytes)
    is_flat = len(segment.starts) == 2
    stretch = STRETCH_BYTES // n_bytes if is_flat else max(stop, 1)
    for first in range(start, stop, stretch):
        for query in range(len(queries.tables)):
            _scan_cells(queries, tables, query, segment, first, min(first + stretch, stop), best)
