"""The compiled twin of `Reranker`, which sums in the same order as `Metric.distances`."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import address, array, has_feature, kernel, prefetch, vector_at
from mgbo_hash.neighbors.best import NO_ROW
from mgbo_hash.neighbors.kernels.heap import push, sort_heap
from mgbo_hash.neighbors.kernels.shuffle import IS_X86
from mgbo_hash.quantization.pairs import LANES, MAX_SAFE_SQUARE, MIN_SAFE_SQUARE

# Rows are fetched from memory this many candidates ahead.
AHEAD = 4
METRIC_NUMBERS = {"euclidean": 0, "cosine": 1, "inner_product": 2}
EUCLIDEAN, COSINE, _ = METRIC_NUMBERS.values()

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
    is_done = _nearest(
        np.ascontiguousarray(queries, np.float64),
        rows.view(np.uint8),
        np.ascontiguousarray(keys),
        np.ascontiguousarray(numbers),
        METRIC_NUMBERS[metric],
        distances,
        indices,
    )
    return (distances, indices) if is_done else None


def _as_doubles(builder: Any, kind: Any, start: Any, step: Any) -> Any:
    """In an intrinsic: load a step's vector of floats of some kind, and widen it."""
    values = vector_at(builder, ir.VectorType(kind, LANES), start, step)
    return values if values.type == DOUBLES else builder.fpext(values, DOUBLES)


@intrinsic
def _add_lanes(
    typing_context: Any,
    lanes: Any,
    query: Any,
    at_row: Any,
    itemsize: Any,
    n_steps: Any,
    of_differences: Any,
) -> Any:
    """Add to (2, LANES) sums, over ``n_steps * LANES`` columns of a float64 query and a row.

    The first sum is of the products. The second is of the squares of the row or its differences.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        at_lanes, at_query = (
            context.make_array(signature.args[place])(context, builder, values[place]).data
            for place in (0, 1)
        )
        at_row, itemsize, n_steps, of_differences = values[2:]
        at_query = builder.ptrtoint(at_query, at_row.type)
        at_products = builder.bitcast(at_lanes, DOUBLES.as_pointer())
        at_squares = builder.gep(at_products, [at_row.type(1)])
        products = cgutils.alloca_once_value(builder, builder.load(at_products, align=1))
        squares = cgutils.alloca_once_value(builder, builder.load(at_squares, align=1))
        for size, kind in FLOATS.items():
            is_this_kind = builder.icmp_signed("==", itemsize, itemsize.type(size))
            with builder.if_then(is_this_kind), cgutils.for_range(builder, n_steps) as loop:
                query = _as_doubles(builder, ir.DoubleType(), at_query, loop.index)
                row = _as_doubles(builder, kind, at_row, loop.index)
                product = builder.fmul(query, row)
                squared = builder.select(of_differences, builder.fsub(query, row), row)
                square = builder.fmul(squared, squared)
                builder.store(builder.fadd(builder.load(products), product), products)
                builder.store(builder.fadd(builder.load(squares), square), squares)
        builder.store(builder.load(products), at_products, align=1)
        builder.store(builder.load(squares), at_squares, align=1)

    return types.void(lanes, query, types.intp, types.intp, types.intp, types.boolean), generate


@njit(nogil=True, inline="always")
def _sums(
    query: np.ndarray, row: np.ndarray, of_differences: bool, lanes: np.ndarray, tails: np.ndarray
) -> tuple[float, float]:
    """The two sums of `_add_lanes`, for a row that is given as bytes. The others are scratch."""
    itemsize = len(row) // len(query)
    n_steps = len(query) // LANES
    lanes[:] = 0
    _add_lanes(lanes, query, address(row), itemsize, n_steps, of_differences)
    n_done = n_steps * LANES
    if n_done < len(query):  # The last columns are padded with zeros.
        tails[:] = 0
        tails[0, : len(query) - n_done] = query[n_done:]
        tails[1].view(np.uint8)[: len(row) - n_done * itemsize] = row[n_done * itemsize :]
        _add_lanes(lanes, tails, address(tails) + 8 * LANES, itemsize, 1, of_differences)
    products = 0.0
    squares = 0.0
    for lane in range(LANES):
        products += lanes[0, lane]
        squares += lanes[1, lane]
    return products, squares


@njit(nogil=True, inline="always")
def _is_safe(square: float) -> bool:
    return MIN_SAFE_SQUARE < square < MAX_SAFE_SQUARE


@kernel(
    *[array(types.float64, 2), array(types.uint8, 2), array(types.float64, 2)],
    *[array(types.int64, 2), types.int64, types.float64[:, ::1], types.int64[:, ::1]],
)
def _nearest(
    queries: np.ndarray,
    rows: np.ndarray,
    keys: np.ndarray,
    candidates: np.ndarray,
    metric: int,
    distances: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Write the (n, k) results, from (n, m) candidates. Say whether all sums were safe."""
    lanes = np.empty((2, LANES))
    tails = np.empty((2, LANES))
    distances[:] = np.inf
    indices[:] = NO_ROW
    n_candidates = candidates.shape[1]
    all_candidates = candidates.reshape(candidates.size)
    row_bytes = rows.shape[1]
    for query in range(len(queries)):
        vector = queries[query]
        _, own_square = _sums(vector, vector.view(np.uint8), False, lanes, tails)
        if not _is_safe(own_square):
            return False
        for place in range(n_candidates):
            ahead = min(query * n_candidates + place + AHEAD, candidates.size - 1)
            prefetch(address(rows) + all_candidates[ahead] * row_bytes, row_bytes)
            if keys[query, place] == np.inf:
                continue
            number = candidates[query, place]
            product, square = _sums(vector, rows[number], metric == EUCLIDEAN, lanes, tails)
            if metric == EUCLIDEAN:
                # Beside a query of a safe length, a square of zero is next to no distance.
                distance = np.sqrt(square)
                if square == 0 and product == own_square:
                    square = 1.0
            elif metric == COSINE:
                cosine = product / max(np.sqrt(own_square * square), 1e-300)
                distance = min(max(1 - cosine, 0.0), 2.0)
            else:
                distance = 0.0 - product
            if not _is_safe(square):
                return False
            push(distances, indices, query, distance, number)
        sort_heap(distances, indices, query)
    return True
