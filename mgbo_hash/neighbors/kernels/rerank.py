"""The compiled twin of `Metric.distances`, which sums in the same order."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from mgbo_hash._support.jit import array, kernel, prefetch
from mgbo_hash.quantization.pairs import LANES, MAX_SAFE_SQUARE, MIN_SAFE_SQUARE

# Rows are fetched from memory this many candidates ahead.
AHEAD = 3


def distances(
    queries: np.ndarray, rows: np.ndarray, candidates: np.ndarray, metric: str
) -> np.ndarray | None:
    """From (n, d) queries to their (n, m) candidates among the rows; None if numpy must do it."""
    found = np.empty(candidates.shape)
    queries = np.ascontiguousarray(queries, np.float64)
    twin = _from_singles if rows.dtype == np.float32 else _from_doubles
    twin(
        queries,
        rows,
        np.ascontiguousarray(candidates),
        ("euclidean", "cosine", "inner_product").index(metric),
        found,
    )
    return None if np.isnan(found).any() else found


@intrinsic
def _fill_lanes(
    typing_context: Any, first: Any, second: Any, n_steps: Any, of_differences: Any, lanes: Any
) -> Any:
    """Write each lane's sum over the first ``n_steps * LANES`` entries, in vector registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        doubles = ir.VectorType(ir.DoubleType(), LANES)

        def vectors(place: int) -> Any:
            data = context.make_array(signature.args[place])(context, builder, values[place]).data
            kind = ir.VectorType(context.get_value_type(signature.args[place].dtype), LANES)
            return builder.bitcast(data, kind.as_pointer())

        sources = (vectors(0), vectors(1))
        total = cgutils.alloca_once_value(builder, doubles(None))
        with cgutils.for_range(builder, values[2]) as loop:
            loaded = (builder.load(builder.gep(one, [loop.index]), align=1) for one in sources)
            a, b = (one if one.type == doubles else builder.fpext(one, doubles) for one in loaded)
            a, b = (builder.select(values[3], builder.fsub(a, b), one) for one in (a, b))
            builder.store(builder.fadd(builder.load(total), builder.fmul(a, b)), total)
        builder.store(builder.load(total), vectors(4), align=1)

    return types.void(first, second, types.intp, types.boolean, lanes), generate


@njit(nogil=True, inline="always")
def _sum(first: np.ndarray, second: np.ndarray, of_differences: bool, lanes: np.ndarray) -> float:
    """The sum of the products, or of the squared differences, of two vectors."""
    n_whole = len(first) // LANES * LANES
    _fill_lanes(first, second, n_whole // LANES, of_differences, lanes)
    for place in range(n_whole, len(first)):
        a = np.float64(first[place])
        b = np.float64(second[place])
        lanes[place - n_whole] += (a - b) * (a - b) if of_differences else a * b
    total = 0.0
    for lane in range(LANES):
        total += lanes[lane]
    return total


def _distances(
    queries: np.ndarray, rows: np.ndarray, candidates: np.ndarray, metric: int, found: np.ndarray
) -> None:
    """NaN stands for a row that is not finite, or whose squares may have left float64's range."""
    lanes = np.empty(LANES)
    for number, query in enumerate(queries):
        own = _sum(query, query, False, lanes)
        for place in range(candidates.shape[1]):
            ahead = candidates[number, min(place + AHEAD, candidates.shape[1] - 1)]
            prefetch(np.intp(rows.ctypes.data) + ahead * rows.strides[0], rows.strides[0])
            row = rows[candidates[number, place]]
            if metric == 0:
                squares = _sum(query, row, True, lanes)
                distance = np.sqrt(squares)
            else:
                squares = _sum(row, row, False, lanes)
                product = _sum(query, row, False, lanes)
                cosine = product / max(np.sqrt(own * squares), 1e-300)
                distance = min(max(1 - cosine, 0.0), 2.0) if metric == 1 else 0.0 - product
            is_safe = MIN_SAFE_SQUARE < own < MAX_SAFE_SQUARE and (
                MIN_SAFE_SQUARE < squares < MAX_SAFE_SQUARE
                or (metric == 0 and (query == row).all())
            )
            found[number, place] = distance if is_safe else np.nan


_from_singles, _from_doubles = (
    kernel(
        array(types.float64, 2),
        array(dtype, 2),
        array(types.int64, 2),
        types.int64,
        types.float64[:, ::1],
    )(_distances)
    for dtype in (types.float32, types.float64)
)
