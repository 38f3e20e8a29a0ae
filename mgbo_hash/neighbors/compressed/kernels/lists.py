"""The compiled twin of `scanners.asymmetric.scan`.

Byte shuffles bound the keys of a block of rows. Only a row that its bound does not rule out is
scored exactly, and so the results are those of numpy.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import (
    address,
    borrowed,
    bundle,
    kernel,
    lowest_bit,
    prefetch,
    splat,
    vector_at,
)
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.compressed.kernels.queries import QUERIES
from mgbo_hash.neighbors.compressed.kernels.shuffle import (
    block_sums,
    empty_shuffle_tables,
    fill_half_byte_sums,
    fill_shuffle_tables,
)
from mgbo_hash.neighbors.compressed.lists import Segment
from mgbo_hash.neighbors.heap import BEST, may_get, push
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

    for_shuffles: np.ndarray  # uint8 (n, 2, n_bytes rounded up to even, BLOCK)
    # For the shuffles' sum S, ``table . b`` is at most ``slope * S + intercept``.
    slopes: np.ndarray  # (n,)
    intercepts: np.ndarray  # (n,)


@njit(nogil=True)
def _tables_of(queries: Queries, n_bytes: int) -> Tables:
    n_queries = len(queries.tables)
    tables = Tables(
        empty_shuffle_tables(n_queries, n_bytes), np.empty(n_queries), np.empty(n_queries)
    )
    for query in range(n_queries):
        step, total, error = fill_shuffle_tables(queries.tables[query], tables.for_shuffles[query])
        tables.slopes[query] = 2 * step
        tables.intercepts[query] = error - step * total
    return tables


@intrinsic
def _write_sixteen(typing_context: Any, at_out: Any, at_sums: Any, addend: Any) -> Any:
    """``out[:16] = 2 * sums[:16] + addend`` in int32, which LLVM would not vectorise by itself."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        sums = vector_at(builder, ir.VectorType(ir.IntType(32), 16), values[1])
        result = builder.add(builder.add(sums, sums), splat(builder, values[2], 16))
        builder.store(result, builder.inttoptr(values[0], result.type.as_pointer()), align=1)

    return types.void(types.intp, types.intp, types.int32), generate


@njit(nogil=True)
def _fill_byte_tables(table: np.ndarray, out: np.ndarray) -> None:
    """Write in int32 (n_bytes, 256) what each value of each byte adds to ``table . b``."""
    entries = np.zeros(8 * len(out), np.int32)
    for bit in range(len(table)):
        entries[bit] = table[bit]
    sums = np.empty((2 * len(out), 16), np.int32)
    fill_half_byte_sums(entries, sums)
    at_out = address(out)
    at_sums = address(sums)
    for byte in range(len(out)):
        all_set = sums[2 * byte, 15] + sums[2 * byte + 1, 15]
        for high in range(16):
            with_high = np.int32(2 * sums[2 * byte, high] - all_set)
            _write_sixteen(
                at_out + 64 * (16 * byte + high), at_sums + 64 * (2 * byte + 1), with_high
            )


@intrinsic
def _exact_product(typing_context: Any, at_code: Any, at_byte_tables: Any, n_bytes: Any) -> Any:
    """``table . b``, for a code in a block. With constant strides, it is two loads a byte."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at_code, at_byte_tables, n_bytes = values
        number = n_bytes.type
        total = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        with cgutils.for_range(builder, n_bytes) as loop:
            byte = vector_at(
                builder, ir.IntType(8), at_code, builder.mul(loop.index, number(BLOCK))
            )
            place = builder.add(builder.mul(loop.index, number(256)), builder.zext(byte, number))
            entry = vector_at(builder, ir.IntType(32), at_byte_tables, place)
            builder.store(builder.add(builder.load(total), entry), total)
        return builder.load(total)

    return types.int32(types.intp, types.intp, types.intp), generate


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


@njit(nogil=True)
def _scan_cells(
    queries: Queries,
    query: int,
    tables: Tables,
    byte_tables: np.ndarray,
    segment: Segment,
    places: tuple[int, int],
    best: Best,
) -> None:
    """Offer to one query the rows of its cells in a range of places. ``byte_tables`` is scratch."""
    # Whatever the loops took out of a tuple would have its references counted each time.
    blocks, numbers, starts, scales, shifts = segment
    keys = borrowed(best.keys)
    rows = borrowed(best.rows)
    row_filter = best.filter
    cells = queries.cells[query]
    table = queries.tables[query]
    offset = queries.offsets[query]
    at_blocks = address(blocks)
    at_numbers = address(numbers)
    at_scales = address(scales)
    at_shifts = address(shifts)
    at_tables = address(tables.for_shuffles) + query * tables.for_shuffles.strides[0]
    at_byte_tables = address(byte_tables)
    is_unfiltered = len(row_filter.allowed) + len(row_filter.excluded) == 0
    n_bytes = blocks.shape[1]
    has_byte_tables = False

    for probe in range(len(cells)):
        low = max(starts[cells[probe]], places[0])
        high = min(starts[cells[probe] + 1], places[1])
        weight = queries.weights[query, probe]
        bias = queries.biases[query, probe]
        terms = (tables.slopes[query], tables.intercepts[query], offset, weight, bias)
        is_last = probe + 1 == len(cells)
        ahead = 0 if is_last else starts[cells[probe + 1]] // BLOCK * BLOCK

        for first in range(low // BLOCK * BLOCK, high if low < high else 0, BLOCK):
            if not is_last:  # Cells lie far apart, so the next is fetched while this is scanned.
                prefetch(at_blocks + ahead * n_bytes, BLOCK * n_bytes)
                prefetch(at_scales + 4 * ahead, 4 * BLOCK)
                prefetch(at_shifts + 4 * ahead, 4 * BLOCK)
                prefetch(at_numbers + 4 * ahead, 4 * BLOCK)
                ahead += BLOCK
            at_block = at_blocks + first * n_bytes
            addresses = (at_block, at_tables, at_scales + 4 * first, at_shifts + 4 * first)
            promising = _promising_rows(addresses, n_bytes, terms, keys[query, 0])
            if not promising:
                continue
            # A block may hold rows of other cells at either end.
            promising &= (1 << min(high - first, BLOCK)) - (1 << max(low - first, 0))
            if not has_byte_tables:
                _fill_byte_tables(table, byte_tables)
                has_byte_tables = True

            while promising:
                lane = lowest_bit(promising)
                promising &= promising - 1
                place = np.uint64(first + lane)
                row = np.int64(numbers[place])
                if is_unfiltered or may_get(row_filter, query, row):
                    product = _exact_product(at_block + lane, at_byte_tables, n_bytes)
                    key = (weight * shifts[place] + bias) - (product + offset) * scales[place]
                    push(keys, rows, query, key, row, keys.shape[1])


@kernel(QUERIES, SEGMENT, types.int64, types.int64, BEST)
def scan(queries: Queries, segment: Segment, start: int, stop: int, best: Best) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    n_bytes = segment.blocks.shape[1]
    tables = _tables_of(queries, n_bytes)
    byte_tables = np.empty((n_bytes, 256), np.int32)
    is_flat = len(segment.starts) == 2
    stretch = STRETCH_BYTES // n_bytes if is_flat else max(stop, 1)
    for first in range(start, stop, stretch):
        places = (first, min(first + stretch, stop))
        for query in range(len(queries.tables)):
            _scan_cells(queries, query, tables, byte_tables, segment, places, best)
