"""Fast scan (Andre, Kermarrec and Le Scouarnec): one byte shuffle looks up a half byte of 32 rows.

Without AVX2 the same look-up is spelled out lane by lane, for LLVM to compile as the processor can.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash.neighbors.scanners.lists import BLOCK

INDEX = ir.IntType(32)
BYTES, WORDS = ir.VectorType(ir.IntType(8), BLOCK), ir.VectorType(ir.IntType(16), BLOCK // 2)


def has_avx2() -> bool:
    """Whether numba compiles for a processor that has it. ``NUMBA_CPU_NAME=generic`` does not."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
    return "+avx2" in features.split(",")


def _look_up(builder: Any, table: Any, entries: Any) -> Any:
    """For 32 entries from 0 to 15, their values in a table of 16 bytes."""
    if has_avx2():
        kind = ir.FunctionType(BYTES, [BYTES, BYTES])
        shuffle = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pshuf.b")
        twice = builder.shuffle_vector(table, table, ir.VectorType(INDEX, BLOCK)([*range(16)] * 2))
        return builder.call(shuffle, [twice, entries])
    values = BYTES(ir.Undefined)
    for lane in map(INDEX, range(BLOCK)):
        value = builder.extract_element(table, builder.extract_element(entries, lane))
        values = builder.insert_element(values, value, lane)
    return values


@intrinsic
def sum_block(
    typing_context: Any, at_block: Any, at_tables: Any, n_bytes: Any, at_sums: Any
) -> Any:
    """At three addresses: write the 32 uint16 sums of a block, from (n_bytes, 2, 16) tables.

    The two entries of a byte must add up to at most 255, and all of a row to at most 65,535.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        block = builder.inttoptr(values[0], BYTES.as_pointer())
        tables = builder.inttoptr(values[1], ir.VectorType(ir.IntType(8), 16).as_pointer())
        # A word holds two rows. One sum is of whole words, and one of their high bytes alone.
        whole, high = (cgutils.alloca_once_value(builder, WORDS(None)) for _ in range(2))
        eight = WORDS([8] * WORDS.count)
        with cgutils.for_range(builder, values[2]) as loop:
            codes = builder.load(builder.gep(block, [loop.index]), align=1)
            pair = builder.gep(tables, [builder.add(loop.index, loop.index)])
            halves = (
                builder.lshr(codes, BYTES([4] * BLOCK)),
                builder.and_(codes, BYTES([15] * BLOCK)),
            )
            found = (
                _look_up(builder, builder.load(builder.gep(pair, [INDEX(half)]), align=1), entries)
                for half, entries in enumerate(halves)
            )
            words = builder.bitcast(builder.add(*found), WORDS)
            builder.store(builder.add(builder.load(whole), words), whole)
            builder.store(builder.add(builder.load(high), builder.lshr(words, eight)), high)
        odd = builder.load(high)
        even = builder.sub(builder.load(whole), builder.shl(odd, eight))
        order = [row // 2 + row % 2 * WORDS.count for row in range(BLOCK)]
        sums = builder.shuffle_vector(even, odd, ir.VectorType(INDEX, BLOCK)(order))
        builder.store(sums, builder.inttoptr(values[3], sums.type.as_pointer()), align=1)

    return types.void(*[types.intp] * 4), generate
