"""The compiled twin of `rerank_by_originals`, which sums as `paired_distances` does."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import (
    CACHE_LINE,
    Intrinsic,
    address,
    array,
    borrowed,
    has_feature,
    kernel,
    prefetch,
    prefetch_line,
    vector_at,
)
from mgbo_hash.neighbors.best import NO_ROW
from mgbo_hash.neighbors.compressed.kernels.shuffle import IS_X86
from mgbo_hash.neighbors.compressed.pairs import (
    COSINE,
    EUCLIDEAN,
    LANES,
    MAX_SAFE_SQUARE,
    METRICS,
    MIN_SAFE_SQUARE,
)
from mgbo_hash.neighbors.heap import push, sort_heap

# Rows are fetched from memory this many candidates ahead.
AHEAD = 2

# The floats that this processor can load, by their bytes.
FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}
if has_feature("f16c") or not IS_X86:
    FLOATS[2] = ir.HalfType()
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def nearest(
    queries: np.ndarray,
    rows: np.ndarray,
    candidates: tuple[np.ndarray, np.ndarray],
    k: int,
    metric: str,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The k nearest of each query's candidates among contiguous float rows.

    None means that numpy must do it: for another type, or for values that are not finite or safe.
    """
    if rows.itemsize not in FLOATS:
        return None
    keys, numbers = candidates
    distances = np.empty((len(queries), k))
    indices = np.empty((len(queries), k), np.int64)
    is_done = write_nearest(
        np.ascontiguousarray(queries, np.float64),
        rows.view(np.uint8),
        np.ascontiguousarray(keys),
        np.ascontiguousarray(numbers),
        METRICS.index(metric),
        distances,
        indices,
    )
    return (distances, indices) if is_done else None


def _widened(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """In an intrinsic: a vector of floats as doubles."""
    return values if values.type == DOUBLES else builder.fpext(values, DOUBLES)


def _last_columns(
    builder: ir.IRBuilder, kind: ir.Type, start: ir.Value, first: ir.Value, stop: ir.Value
) -> ir.Value:
    """In an intrinsic: fewer floats than a vector holds, padded with zeros."""
    vector = cgutils.alloca_once_value(builder, ir.VectorType(kind, LANES)(None))
    with cgutils.for_range(builder, stop, first) as loop:
        value = vector_at(builder, kind, start, loop.index)
        lane = builder.sub(loop.index, first)
        builder.store(builder.insert_element(builder.load(vector), value, lane), vector)
    return builder.load(vector)


def _sum_of_lanes(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """In an intrinsic: the sum from left to right."""
    total = ir.DoubleType()(0.0)
    for lane in range(LANES):
        total = builder.fadd(total, builder.extract_element(vector, ir.IntType(32)(lane)))
    return total


@intrinsic
def _sums(
    typing_context: object,
    addresses: types.Type,
    itemsize: types.Type,
    width: types.Type,
    of_differences: types.Type,
) -> Intrinsic:
    """Two sums over the columns of a float64 query and a row.

    The first is of the products. The second is of the squares of the row, or of the differences.
    The addresses are those of the query, the row and a later row, which is fetched meanwhile.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[ir.Value]) -> Any:
        at_query, at_row, at_later_row = cgutils.unpack_tuple(builder, values[0])
        itemsize, width, of_differences = values[1:]
        number = width.type
        n_steps = builder.udiv(width, number(LANES))
        n_done = builder.mul(n_steps, number(LANES))
        products = cgutils.alloca_once_value(builder, DOUBLES(None))
        squares = cgutils.alloca_once_value(builder, DOUBLES(None))

        def add(query: ir.Value, row: ir.Value) -> None:
            row = _widened(builder, row)
            squared = builder.select(of_differences, builder.fsub(query, row), row)
            builder.store(builder.fadd(builder.load(products), builder.fmul(query, row)), products)
            builder.store(
                builder.fadd(builder.load(squares), builder.fmul(squared, squared)), squares
            )

        for size, kind in FLOATS.items():
            with builder.if_then(builder.icmp_signed("==", itemsize, number(size))):
                with cgutils.for_range(builder, n_steps) as loop:
                    # Asking for a whole row at once would stall until most of it had come.
                    n_read = builder.mul(loop.index, number(size * LANES))
                    at_step = builder.add(at_later_row, n_read)
                    for offset in range(0, size * LANES, CACHE_LINE):
                        prefetch_line(builder, builder.add(at_step, number(offset)))
                    query = vector_at(builder, DOUBLES, at_query, loop.index)
                    add(query, vector_at(builder, ir.VectorType(kind, LANES), at_row, loop.index))
                with builder.if_then(builder.icmp_signed("<", n_done, width)):
                    query = _last_columns(builder, ir.DoubleType(), at_query, n_done, width)
                    add(query, _last_columns(builder, kind, at_row, n_done, width))
        totals = [_sum_of_lanes(builder, builder.load(one)) for one in (products, squares)]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.float64, 2)(addresses, *[types.intp] * 2, types.boolean), generate


@njit(nogil=True, inline="always")
def _is_safe(square: float) -> bool:
    return MIN_SAFE_SQUARE < square < MAX_SAFE_SQUARE


@kernel(
    array(types.float64, 2),
    array(types.uint8, 2),
    array(types.float64, 2),
    array(types.int64, 2),
    types.int64,
    array(types.float64, 2, written=True),
    array(types.int64, 2, written=True),
)
def write_nearest(
    queries: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    candidates: np.ndarray,
    metric: int,
    distances: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Write the (n, k) results, from (n, m) candidates among rows that are given as bytes.

    Says whether all sums were safe.
    """
    distances = borrowed(distances)
    indices = borrowed(indices)
    distances[:] = np.inf
    indices[:] = NO_ROW
    n_candidates = candidates.shape[1]
    all_candidates = candidates.reshape(candidates.size)
    width = queries.shape[1]
    at_rows = address(rows)
    row_bytes = rows.shape[1]
    for query in range(len(queries)):
        at_query = address(queries) + 8 * width * query
        _, own_square = _sums((at_query, at_query, at_query), 8, width, False)
        if not _is_safe(own_square):
            return False
        for place in range(n_candidates):
            if keys[query, place] == np.inf:
                continue
            ahead = min(query * n_candidates + place + AHEAD, candidates.size - 1)
            at_later_row = at_rows + all_candidates[ahead] * row_bytes
            prefetch(at_later_row + row_bytes - 1, 1)  # `_sums` may stop short of the last line.
            number = candidates[query, place]
            if number >= len(rows):  # Only a damaged file has such a row.
                return False
            addresses = (at_query, at_rows + number * row_bytes, at_later_row)
            product, square = _sums(addresses, row_bytes // width, width, metric == EUCLIDEAN)
            if metric == EUCLIDEAN:
                distance = np.sqrt(square)
            elif metric == COSINE:
                cosine = product / max(np.sqrt(own_square * square), 1e-300)
                distance = min(max(1 - cosine, 0.0), 2.0)
            else:
                distance = 0.0 - product
            is_the_query = square == 0 and product == own_square
            if not (_is_safe(square) or is_the_query):
                return False
            push(distances, indices, query, distance, number, distances.shape[1])
        sort_heap(distances, indices, query)
    return True
