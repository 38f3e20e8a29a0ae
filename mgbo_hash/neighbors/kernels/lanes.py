"""Sums of table entries for many queries at once. Importing this imports numba.

A distance or a product is a sum over the half bytes of a code, each of which picks one of 16
entries. With the entries of many queries side by side, in the lanes of one cache line, a vector
addition does that step for all of them. The vectors are LLVM's, and so suit any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

# The bytes of a line; the bytes of a code whose tables fit the nearest cache; rows at a time.
LINE, GROUP, TILE = 64, 8, 128


def side_by_side(tables: np.ndarray) -> np.ndarray:
    """From (query, half byte, entry) to (batch, line, lane), aligned to the cache's lines."""
    n_lanes = LINE // tables.itemsize
    padded = np.pad(tables, [(0, -len(tables) % n_lanes), (0, 0), (0, 0)])
    room = np.empty(padded.size + n_lanes, tables.dtype)
    lanes = room[-room.ctypes.data % LINE // tables.itemsize :][: padded.size]
    lanes = lanes.reshape(len(padded) // n_lanes, -1, n_lanes)
    lanes[:] = padded.reshape(len(lanes), n_lanes, -1).transpose(0, 2, 1)
    return lanes


@intrinsic
def _add_group(typing_context: Any, lane: Any, sums: Any, table: Any, code: Any) -> Any:
    """At three addresses: add to a row's sums the lines that `GROUP` bytes of its code pick."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = ir.VectorType(values[0].type, 8 * LINE // lane.bitwidth)
        sums, table = (builder.inttoptr(one, vector.as_pointer()) for one in values[1:3])
        code, index = builder.inttoptr(values[3], ir.IntType(8).as_pointer()), ir.IntType(64)
        total = builder.load(sums, align=1)
        for place in range(GROUP):
            byte = builder.zext(builder.load(builder.gep(code, [index(place)])), index)
            halves = builder.lshr(byte, index(4)), builder.and_(byte, index(15))
            for half, entry in enumerate(halves, 2 * place):
                line = builder.gep(builder.gep(table, [entry]), [index(16 * half)])
                total = builder.add(total, builder.load(line, align=1))
        builder.store(total, sums, align=1)

    return types.void(lane, types.intp, types.intp, types.intp), generate


@njit(nogil=True)
def sum_lanes(lines: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    """Write the sums of a tile of codes, whose bytes are read in whole groups. A sum may wrap."""
    sums[:] = 0
    at_sums, at_codes, width = np.intp(sums.ctypes.data), np.intp(codes.ctypes.data), codes.shape[1]
    for place in range(0, width, GROUP):
        at_table, lane = np.intp(lines.ctypes.data) + 32 * LINE * place, sums[0, 0]
        for row in range(len(codes)):
            _add_group(lane, at_sums + LINE * row, at_table, at_codes + width * row + place)


@intrinsic
def any_below(typing_context: Any, first: Any, second: Any) -> Any:
    """At two addresses: whether any byte of one line is below that of the other."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> Any:
        pointer, mask = ir.VectorType(ir.IntType(8), LINE).as_pointer(), ir.IntType(LINE)
        lines = [builder.load(builder.inttoptr(one, pointer), align=1) for one in addresses]
        is_below = builder.bitcast(builder.icmp_unsigned("<", *lines), mask)
        return builder.icmp_unsigned("!=", is_below, mask(0))

    return types.boolean(types.intp, types.intp), generate
