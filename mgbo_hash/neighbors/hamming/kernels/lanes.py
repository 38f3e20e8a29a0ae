"""Hamming search for many queries at once, by table look-ups.

A distance is a sum over the half bytes of a code, each of which picks one of 16 table entries. The
entries of 64 queries lie side by side, as the byte lanes of one cache line. So one vector addition
does that step for all of them. The vectors are LLVM's, and suit any processor.

A sum wraps around at 256. It is then too low, which only lets a code through to be measured.
"""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from mgbo_hash._support.jit import (
    CACHE_LINE,
    Intrinsic,
    address,
    array,
    borrowed,
    count_bits,
    kernel,
    vector_at,
)
from mgbo_hash.codes.kernels.tiles import WORDS
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.heap import BEST, distance_bound, may_get, push

N_LANES = CACHE_LINE
# The tables of one word of the codes: 16 half bytes, each with 16 lines.
WORD_TABLE_BYTES = 16 * 16 * N_LANES
# One word's tables, and the sums of this many codes, fit the nearest cache together.
TILE = 128
MAX_BYTE = 255

LINE = ir.VectorType(ir.IntType(8), N_LANES)


def scan(queries: np.ndarray, items: np.ndarray, first_row: int, best: Best) -> None:
    """As `scan.scan`."""
    for first in range(0, len(queries), N_LANES):
        some = slice(first, first + N_LANES)
        _scan(_tables(queries[some]), queries[some], items, first_row, best.of_queries(some))


def _tables(queries: np.ndarray) -> np.ndarray:
    """The (n_half_bytes, 16, N_LANES) distances of each query's half bytes from each value."""
    high, low = np.divmod(queries.view(np.uint8), 16)
    half_bytes = np.stack([high, low], axis=2).reshape(len(queries), -1)
    distances = np.bitwise_count(half_bytes.T[:, None] ^ np.arange(16, dtype=np.uint8)[:, None])

    n_bytes = queries.shape[1] * WORD_TABLE_BYTES
    memory = np.zeros(n_bytes + CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % CACHE_LINE :]
    tables = aligned[:n_bytes].reshape(-1, 16, N_LANES)
    tables[..., : len(queries)] = distances
    return tables


@intrinsic
def _add_word(
    typing_context: object, at_sums: types.Type, at_tables: types.Type, at_word: types.Type
) -> Intrinsic:
    """At three addresses: add to a line of sums the lines that a word's 16 half bytes pick."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, addresses: Sequence[ir.Value]
    ) -> None:
        at_sums, at_tables, at_word = addresses
        number = at_word.type
        total = vector_at(builder, LINE, at_sums)
        for place in range(8):
            byte = vector_at(builder, ir.IntType(8), at_word, number(place))
            byte = builder.zext(byte, number)
            high = builder.lshr(byte, number(4))
            low = builder.and_(byte, number(15))
            for half, entry in [(2 * place, high), (2 * place + 1, low)]:
                at_table = builder.add(at_tables, number(16 * N_LANES * half))
                total = builder.add(total, vector_at(builder, LINE, at_table, entry))
        builder.store(total, builder.inttoptr(at_sums, LINE.as_pointer()), align=1)

    return types.void(types.intp, types.intp, types.intp), generate


@intrinsic
def _any_below(typing_context: object, at_first: types.Type, at_second: types.Type) -> Intrinsic:
    """At two addresses: whether any byte of one line is below that of the other."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, addresses: Sequence[ir.Value]
    ) -> ir.Value:
        first, second = (vector_at(builder, LINE, one) for one in addresses)
        mask = ir.IntType(N_LANES)
        is_below = builder.bitcast(builder.icmp_unsigned("<", first, second), mask)
        return builder.icmp_unsigned("!=", is_below, mask(0))

    return types.boolean(types.intp, types.intp), generate


@njit(nogil=True)
def _sum_tile(tables: np.ndarray, items: np.ndarray, sums: np.ndarray) -> None:
    """Write the (TILE, N_LANES) wrapped distances from some items to the tables' queries."""
    sums[:] = 0
    n_words = items.shape[1]
    for word in range(n_words):
        at_tables = address(tables) + word * WORD_TABLE_BYTES
        for item in range(len(items)):
            at_word = address(items) + 8 * (item * n_words + word)
            _add_word(address(sums) + item * N_LANES, at_tables, at_word)


@kernel(array(types.uint8, 3), WORDS, WORDS, types.int64, BEST)
def _scan(
    tables: np.ndarray, queries: np.ndarray, items: np.ndarray, first_row: int, best: Best
) -> None:
    keys = borrowed(best.keys)
    rows = borrowed(best.rows)
    row_filter = best.filter
    is_unfiltered = len(row_filter.allowed) + len(row_filter.excluded) == 0
    sums = np.empty((TILE, N_LANES), np.uint8)
    bounds = np.zeros(N_LANES, np.uint8)
    are_bounds_clipped = True  # While some bound is more than a byte holds, no item is ruled out.
    for start in range(0, len(items), TILE):
        if are_bounds_clipped:
            are_bounds_clipped = False
            for query in range(len(queries)):
                bound = distance_bound(keys, rows, query, first_row + start)
                bounds[query] = min(bound, MAX_BYTE)
                are_bounds_clipped |= bound > MAX_BYTE

        tile = items[start : start + TILE]
        _sum_tile(tables, tile, sums)
        for item in range(len(tile)):
            at_sums = address(sums) + item * N_LANES
            if not are_bounds_clipped and not _any_below(at_sums, address(bounds)):
                continue
            row = first_row + start + item
            for query in range(len(queries)):
                if are_bounds_clipped or sums[item, query] < bounds[query]:
                    distance = 0
                    for word in range(items.shape[1]):
                        distance += count_bits(queries[query, word] ^ tile[item, word])
                    if is_unfiltered or may_get(row_filter, query, row):
                        push(keys, rows, query, float(distance), row, keys.shape[1])
                    bounds[query] = min(distance_bound(keys, rows, query, row), MAX_BYTE)
