"""The compiled twin of `compressed.scan.scan`, and of `first_allowed`.

Byte shuffles bound the keys of a block of rows. Only a row that its bound does not rule out is
scored exactly, and so the results are those of numpy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import (
    Intrinsic,
    address,
    array,
    borrowed,
    bundle,
    kernel,
    lowest_bit,
    prefetch,
    splat,
    vector_at,
)
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.compressed.distance import SCALE_SHIFT, QueryTerms, ShiftSteps
from mgbo_hash.neighbors.compressed.kernels.queries import QUERY_TERMS, terms
from mgbo_hash.neighbors.compressed.kernels.shuffle import (
    HAS_SHUFFLE,
    block_sums,
    empty_shuffle_tables,
    fill_half_byte_sums,
    fill_shuffle_tables,
)
from mgbo_hash.neighbors.compressed.lists import BLOCK, PLACE_BITS, Segment
from mgbo_hash.neighbors.heap import BEST, may_get, push

# All that a compiled search needs.
__all__ = ["HAS_SHUFFLE", "first_allowed", "scan", "terms"]

# One cell is scanned in stretches of this many bytes, which stay in cache for all queries.
STRETCH_BYTES = 2**18
# Bounds are found in float32. Each of their terms gives way by this fraction, to cover that.
MARGIN = 2.0**-21

SINGLES = ir.VectorType(ir.FloatType(), BLOCK)
# The shifts come as bytes, since their type follows the metric.
SEGMENT = bundle(
    Segment,
    types.int64,
    array(types.int64, 1),
    array(types.uint32, 1),
    array(types.uint8, 3),
    array(types.uint16, 2),
    array(types.uint16, 1),
    array(types.uint8, 1),
)
STEPS = bundle(ShiftSteps, types.float32[::1], types.float32[::1], types.float32, types.boolean)


def with_shift_bytes(segment: Segment) -> Segment:
    """A segment of the type `SEGMENT`."""
    return Segment(*segment[:-1], segment.shifts.view(np.uint8))


def scan(
    queries: QueryTerms, steps: ShiftSteps, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    scan_segment(queries, steps, with_shift_bytes(segment), start, stop, best)


def first_allowed(segment: Segment, allowed: np.ndarray) -> np.ndarray:
    """The first place of each cell whose row a mask allows, or the cell's end if there is none."""
    return _first_allowed(segment.starts, segment.numbers, allowed)


@kernel(array(types.int64, 1), array(types.uint32, 1), array(types.boolean, 1))
def _first_allowed(starts: np.ndarray, numbers: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    places = np.empty(len(starts) - 1, np.int64)
    for cell in range(len(places)):
        place = starts[cell]
        while place < starts[cell + 1] and not allowed[numbers[place]]:
            place += 1
        places[cell] = place
    return places


class ShuffleTables(NamedTuple):
    """What the scan looks up, for n queries."""

    entries: np.ndarray  # uint8 (n, 2, n_bytes rounded up to even, BLOCK)
    # For the shuffles' sum S, ``table . b`` is at most ``slope * S + intercept``.
    slopes: np.ndarray  # (n,)
    intercepts: np.ndarray  # (n,)


@njit(nogil=True)
def _tables_of(queries: QueryTerms, n_bytes: int) -> ShuffleTables:
    n_queries = len(queries.tables)
    tables = ShuffleTables(
        empty_shuffle_tables(n_queries, n_bytes), np.empty(n_queries), np.empty(n_queries)
    )
    for query in range(n_queries):
        step, total, error = fill_shuffle_tables(queries.tables[query], tables.entries[query])
        tables.slopes[query] = 2 * step
        tables.intercepts[query] = error - step * total
    return tables


@intrinsic
def _write_sixteen(
    typing_context: object, at_out: types.Type, at_sums: types.Type, addend: types.Type
) -> Intrinsic:
    """``out[:16] = 2 * sums[:16] + addend`` in int32, which LLVM would not vectorise by itself."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> None:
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
def _exact_product(
    typing_context: object, at_code: types.Type, at_byte_tables: types.Type, n_bytes: types.Type
) -> Intrinsic:
    """``table . b``, for a code in a block. With constant strides, it is two loads a byte."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> ir.Value:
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
def _write_row_terms(
    typing_context: object,
    addresses: types.Type,
    steps: types.Type,
    are_steps: types.Type,
    has_gain: types.Type,
) -> Intrinsic:
    """`ShiftSteps.terms` for a block: write its float32 scales, and after them its shifts.

    The addresses are those of the stored scales, the stored shifts and the output. The steps are
    the cell's base, its linear factor and the quadratic factor.
    """

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> None:
        at_scales, at_shifts, at_out = cgutils.unpack_tuple(builder, values[0])
        base, linear, quadratic = (
            splat(builder, value, BLOCK) for value in cgutils.unpack_tuple(builder, values[1])
        )
        shorts = ir.VectorType(ir.IntType(16), BLOCK)
        words = ir.VectorType(ir.IntType(32), BLOCK)
        out = builder.inttoptr(at_out, SINGLES.as_pointer())
        out_shifts = builder.gep(out, [ir.IntType(32)(1)])

        scale_bits = builder.zext(vector_at(builder, shorts, at_scales), words)
        scales = builder.bitcast(builder.shl(scale_bits, words([SCALE_SHIFT] * BLOCK)), SINGLES)
        with builder.if_else(values[2]) as (in_steps, as_floats):
            with in_steps:
                counts = builder.sitofp(vector_at(builder, shorts, at_shifts), SINGLES)
                sizes = builder.fmul(scales, builder.fadd(linear, builder.fmul(quadratic, scales)))
                builder.store(builder.fadd(base, builder.fmul(counts, sizes)), out_shifts, align=1)
            with as_floats:
                builder.store(vector_at(builder, SINGLES, at_shifts), out_shifts, align=1)
        gains = builder.fsub(SINGLES([1.0] * BLOCK), builder.load(out_shifts, align=1))
        builder.store(builder.select(values[3], builder.fmul(scales, gains), scales), out, align=1)

    return types.void(addresses, steps, types.boolean, types.boolean), generate


@intrinsic
def _promising_rows(
    typing_context: object, addresses: types.Type, n_bytes: types.Type, factors: types.Type
) -> Intrinsic:
    """A bit for each row of a block, unless ``weight * shift - (slope * S + intercept) * scale``
    surely exceeds a limit.

    The addresses are those of the block, the tables, and the output of `_write_row_terms`. The
    float32 factors are the slope, the intercept, the weight and the limit.
    """

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> ir.Value:
        at_block, at_tables, at_row_terms = cgutils.unpack_tuple(builder, values[0])
        slope, intercept, weight, limit = (
            splat(builder, value, BLOCK) for value in cgutils.unpack_tuple(builder, values[2])
        )
        sums = builder.uitofp(block_sums(builder, at_block, at_tables, values[1]), SINGLES)
        scales, shifts = (
            vector_at(builder, SINGLES, at_row_terms, ir.IntType(32)(row)) for row in range(2)
        )
        gains = builder.fmul(builder.fadd(builder.fmul(slope, sums), intercept), scales)
        shifted = builder.fmul(weight, shifts)
        absolute = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(SINGLES, [SINGLES]), f"llvm.fabs.v{BLOCK}f32"
        )
        margins = builder.fmul(builder.call(absolute, [shifted]), SINGLES([MARGIN] * BLOCK))
        bounds = builder.fsub(builder.fsub(shifted, margins), gains)
        # An overflow leaves NaN, which this comparison lets through.
        may_be_within = builder.fcmp_unordered("<=", bounds, limit)
        return builder.zext(builder.bitcast(may_be_within, ir.IntType(BLOCK)), ir.IntType(64))

    return types.int64(addresses, types.intp, factors), generate


@njit(nogil=True)
def _scan_cells(
    queries: QueryTerms,
    query: int,
    tables: ShuffleTables,
    scratch: tuple[np.ndarray, np.ndarray],
    steps: ShiftSteps,
    segment: Segment,
    places: tuple[int, int],
    best: Best,
) -> None:
    """Offer to one query the rows of its cells in a range of places."""
    # Whatever the loops took out of a tuple would have its references counted each time.
    first_row, starts, numbers, blocks, _, scales, shifts = segment
    bases, linear, quadratic, has_gain = steps
    byte_tables, row_terms = scratch
    keys = borrowed(best.keys)
    tags = borrowed(best.rows)
    row_filter = best.filter
    cells = queries.cells[query]
    table = queries.tables[query]
    offset = queries.offsets[query]
    at_blocks = address(blocks)
    at_numbers = address(numbers)
    at_scales = address(scales)
    at_shifts = address(shifts)
    at_tables = address(tables.entries) + query * tables.entries.strides[0]
    at_byte_tables = address(byte_tables)
    at_row_terms = address(row_terms)
    is_unfiltered = len(row_filter.allowed) + len(row_filter.excluded) == 0
    n_bytes = blocks.shape[1]
    shift_bytes = len(shifts) // len(scales)
    has_byte_tables = False
    slope = np.float32(tables.slopes[query] * (1 + MARGIN))
    intercept = tables.intercepts[query] + offset
    intercept = np.float32(max(intercept + MARGIN * abs(intercept), -1e38))

    for probe in range(len(cells)):
        cell = cells[probe]
        low = max(starts[cell], places[0])
        high = min(starts[cell + 1], places[1])
        weight = queries.weights[query, probe]
        bias = queries.biases[query, probe]
        cell_steps = (bases[cell], linear[cell], quadratic)
        is_last = probe + 1 == len(cells)
        ahead = 0 if is_last else starts[cells[probe + 1]] // BLOCK * BLOCK

        for first in range(low // BLOCK * BLOCK, high if low < high else 0, BLOCK):
            if not is_last:  # Cells lie far apart, so the next is fetched while this is scanned.
                prefetch(at_blocks + ahead * n_bytes, BLOCK * n_bytes)
                prefetch(at_scales + 2 * ahead, 2 * BLOCK)
                prefetch(at_shifts + shift_bytes * ahead, shift_bytes * BLOCK)
                prefetch(at_numbers + 4 * ahead, 4 * BLOCK)
                ahead += BLOCK
            at_block = at_blocks + first * n_bytes
            stored = (at_scales + 2 * first, at_shifts + shift_bytes * first, at_row_terms)
            _write_row_terms(stored, cell_steps, shift_bytes == 2, has_gain)
            addresses = (at_block, at_tables, at_row_terms)
            limit = keys[query, 0] - bias
            limit += MARGIN * abs(limit) + MARGIN**2 * abs(bias)
            factors = (slope, intercept, np.float32(weight), np.float32(limit))
            promising = _promising_rows(addresses, n_bytes, factors)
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
                place = first_row + first + lane
                row = np.int64(numbers[np.uint64(first + lane)]) if len(numbers) else place
                if is_unfiltered or may_get(row_filter, query, row):
                    product = _exact_product(at_block + lane, at_byte_tables, n_bytes)
                    scale = row_terms[0, np.uint64(lane)]
                    shift = row_terms[1, np.uint64(lane)]
                    key = (weight * shift + bias) - (product + offset) * scale
                    push(keys, tags, query, key, (row << PLACE_BITS) + place, keys.shape[1])


@kernel(QUERY_TERMS, STEPS, SEGMENT, types.int64, types.int64, BEST)
def scan_segment(
    queries: QueryTerms, steps: ShiftSteps, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """`scan`, for a segment `with_shift_bytes`."""
    n_bytes = segment.blocks.shape[1]
    tables = _tables_of(queries, n_bytes)
    scratch = (np.empty((n_bytes, 256), np.int32), np.empty((2, BLOCK), np.float32))
    is_one_cell = len(segment.starts) == 2
    stretch = STRETCH_BYTES // n_bytes if is_one_cell else max(stop, 1)
    for first in range(start, stop, stretch):
        places = (first, min(first + stretch, stop))
        for query in range(len(queries.tables)):
            _scan_cells(queries, query, tables, scratch, steps, segment, places, best)
