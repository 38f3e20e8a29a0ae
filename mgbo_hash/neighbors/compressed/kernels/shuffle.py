"""Fast scan (Andre, Kermarrec and Le Scouarnec): one byte shuffle looks up a half byte of 32 rows.

A shuffle's table has 16 bytes, so it holds the sums of four entries of a coarse table. Without AVX2
the same look-up is spelled out lane by lane, for LLVM to compile as the processor can.
"""

import platform
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import CACHE_LINE, Intrinsic, address, has_feature, vector_at
from mgbo_hash.neighbors.compressed.centroids import MAX_CODE_SUM, MAX_HALF_BYTE_SUM
from mgbo_hash.neighbors.compressed.lists import BLOCK

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
# Without a byte shuffle, each look-up is a load of its own.
HAS_SHUFFLE = not IS_X86 or has_feature("ssse3") or has_feature("avx2")
# With AVX-512, one shuffle serves two bytes of the codes.
BYTES_PER_STEP = 2 if has_feature("avx512bw") else 1

INDEX = ir.IntType(32)
SUMS = ir.VectorType(ir.IntType(16), BLOCK)


@njit(nogil=True, inline="always")
def fill_half_byte_sums(entries: np.ndarray, out: np.ndarray) -> None:
    """For each four int32 entries and each half byte, write the sum of those whose bit is set."""
    for half in range(len(out)):
        first = entries[4 * half]
        second = entries[4 * half + 1]
        third = entries[4 * half + 2]
        fourth = entries[4 * half + 3]
        for value in range(16):
            high = first * (value >> 3) + second * (value >> 2 & 1)
            out[half, value] = high + third * (value >> 1 & 1) + fourth * (value & 1)


@njit(nogil=True)
def empty_shuffle_tables(n_queries: int, n_bytes: int) -> np.ndarray:
    """Room for `fill_shuffle_tables`, for an even number of bytes so that loads are aligned."""
    shape = (n_queries, 2, n_bytes + n_bytes % 2, BLOCK)
    size = n_queries * 2 * shape[2] * BLOCK
    memory = np.empty(size + CACHE_LINE, np.uint8)
    first = -address(memory) % CACHE_LINE
    return memory[first : first + size].reshape(shape)


@njit(nogil=True, error_model="numpy", fastmath={"reassoc"})
def fill_shuffle_tables(table: np.ndarray, out: np.ndarray) -> tuple[float, float, float]:
    """Write one query's tables, for the high and for the low half of each byte.

    Returns ``step`` as in `coarse_tables`, ``total`` and ``error``. If a code's bytes look
    up the sum S, its ``table . b`` is within ``error`` of ``step * (2 S - total)``.
    """
    n_halves = 2 * ((len(table) + 7) // 8)
    entries = np.zeros(4 * n_halves)
    for bit in range(len(table)):
        entries[bit] = table[bit]
    largest_sum = 1.0
    for half in range(n_halves):
        size = 0.0
        for bit in range(4):
            size += abs(entries[4 * half + bit])
        largest_sum = max(largest_sum, size)
    step = largest_sum / (min(MAX_HALF_BYTE_SUM, MAX_CODE_SUM // n_halves) - 2)

    coarse = np.empty(len(entries), np.int32)
    for bit in range(len(entries)):
        coarse[bit] = np.rint(entries[bit] / step)
    total = 0
    error = 1.0  # The 1 covers the rounding of floats.
    for bit in range(len(entries)):
        total += abs(coarse[bit])
        error += abs(entries[bit] - step * coarse[bit])

    sums = np.empty((n_halves, 16), np.int32)
    fill_half_byte_sums(coarse, sums)
    for half in range(n_halves):
        least = 0
        for bit in range(4):
            least += min(coarse[4 * half + bit], 0)
        # A shuffle works within each 16 bytes, so the table is there twice.
        for value in range(16):
            out[half % 2, half // 2, value] = sums[half, value] - least
        for value in range(16):
            out[half % 2, half // 2, 16 + value] = sums[half, value] - least
    return step, float(total), error


def block_sums(
    builder: ir.IRBuilder, at_block: ir.Value, at_tables: ir.Value, n_bytes: ir.Value
) -> ir.Value:
    """In an intrinsic: the vector of a block's 32 sums, from `fill_shuffle_tables`' tables."""
    number = n_bytes.type
    n_padded = builder.add(n_bytes, builder.and_(n_bytes, number(1)))
    at_low_tables = builder.add(at_tables, builder.mul(n_padded, number(BLOCK)))
    addresses = (at_block, at_tables, at_low_tables)
    n_steps = builder.udiv(n_bytes, number(BYTES_PER_STEP))
    sums = _sums_over(builder, addresses, number(0), n_steps, BYTES_PER_STEP)
    if BYTES_PER_STEP == 1:
        return sums
    n_done = builder.mul(n_steps, number(BYTES_PER_STEP))
    return builder.add(sums, _sums_over(builder, addresses, n_done, n_bytes, 1))


def _sums_over(
    builder: ir.IRBuilder,
    addresses: Sequence[ir.Value],
    start: ir.Value,
    stop: ir.Value,
    bytes_per_step: int,
) -> ir.Value:
    """The 32 sums over a range of steps, each of which takes some bytes of all codes."""
    n_lanes = BLOCK * bytes_per_step
    byte_lanes = ir.VectorType(ir.IntType(8), n_lanes)
    word_lanes = ir.VectorType(ir.IntType(16), n_lanes // 2)
    eight = word_lanes([8] * word_lanes.count)
    # A 16-bit word holds two rows. One sum is of whole words, and one of their high bytes alone.
    of_words = cgutils.alloca_once_value(builder, word_lanes(None))
    of_high_bytes = cgutils.alloca_once_value(builder, word_lanes(None))
    with cgutils.for_range(builder, stop, start) as loop:
        codes, high_table, low_table = (
            vector_at(builder, byte_lanes, address, loop.index) for address in addresses
        )
        high = _look_up(builder, high_table, builder.lshr(codes, byte_lanes([4] * n_lanes)))
        low = _look_up(builder, low_table, builder.and_(codes, byte_lanes([15] * n_lanes)))
        words = builder.bitcast(builder.add(high, low), word_lanes)
        builder.store(builder.add(builder.load(of_words), words), of_words)
        high_bytes = builder.lshr(words, eight)
        builder.store(builder.add(builder.load(of_high_bytes), high_bytes), of_high_bytes)

    odd_rows = builder.load(of_high_bytes)
    even_rows = builder.sub(builder.load(of_words), builder.shl(odd_rows, eight))
    sums = SUMS(None)
    for byte in range(bytes_per_step):
        first = byte * BLOCK // 2
        order = [first + row // 2 + row % 2 * word_lanes.count for row in range(BLOCK)]
        by_row = builder.shuffle_vector(even_rows, odd_rows, ir.VectorType(INDEX, BLOCK)(order))
        sums = builder.add(sums, by_row)
    return sums


def _look_up(builder: ir.IRBuilder, tables: ir.Value, entries: ir.Value) -> ir.Value:
    """For a vector of entries from 0 to 15, their values in the table of their own 16 lanes."""
    lanes = entries.type
    if has_feature("avx2"):
        name = "llvm.x86.avx2.pshuf.b" if lanes.count == 32 else "llvm.x86.avx512.pshuf.b.512"
        kind = ir.FunctionType(lanes, [lanes, lanes])
        shuffle = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(shuffle, [tables, entries])
    table = builder.shuffle_vector(tables, tables, ir.VectorType(INDEX, 16)(list(range(16))))
    values = lanes(ir.Undefined)
    for lane in map(INDEX, range(lanes.count)):
        value = builder.extract_element(table, builder.extract_element(entries, lane))
        values = builder.insert_element(values, value, lane)
    return values


@intrinsic
def _write_block_sums(
    typing_context: object,
    at_block: types.Type,
    at_tables: types.Type,
    n_bytes: types.Type,
    at_sums: types.Type,
) -> Intrinsic:
    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> None:
        sums = block_sums(builder, *values[:3])
        builder.store(sums, builder.inttoptr(values[3], SUMS.as_pointer()), align=1)

    return types.void(*[types.intp] * 4), generate


@njit(nogil=True)
def sum_blocks(blocks: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The uint16 `block_sums` of all blocks, end to end."""
    n_blocks, n_bytes, _ = blocks.shape
    sums = np.empty(n_blocks * BLOCK, np.uint16)
    for block in range(n_blocks):
        at_block = address(blocks) + block * n_bytes * BLOCK
        _write_block_sums(at_block, address(tables), n_bytes, address(sums) + 2 * block * BLOCK)
    return sums
