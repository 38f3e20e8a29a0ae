"""The compiled twin of `query_terms`. Its products are exact, so may be summed in any order."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numba import njit, types

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.containers import read_only
from mgbo_hash._support.jit import address, array, bundle, kernel, prefetch
from mgbo_hash.features.exact import DOUBLE_BITS, EXACT_SUM, SINGLE_BITS
from mgbo_hash.features.frame import MAX_VALUE
from mgbo_hash.neighbors.compressed.cells import MAX_LENGTH
from mgbo_hash.neighbors.compressed.centroids import MAX_GAP, CellRanking
from mgbo_hash.neighbors.compressed.distance import MIN_UNIT, QueryTerms
from mgbo_hash.neighbors.compressed.kernels.selection import (
    least_of,
    move_least_to_front,
    number_of,
    packed,
)
from mgbo_hash.neighbors.compressed.kernels.shuffle import (
    empty_shuffle_tables,
    fill_shuffle_tables,
    sum_blocks,
)
from mgbo_hash.neighbors.compressed.model import Model
from mgbo_hash.neighbors.compressed.pairs import COSINE, EUCLIDEAN, METRICS

# A frame's power of two must itself be a float.
MAX_EXPONENT = 1000
# Centroids are fetched from memory this many cells ahead.
AHEAD = 6
# What the compiler may do to an exact sum.
ANY_ORDER = {"reassoc", "contract"}


class Encoder(NamedTuple):
    """What a `Model` needs for the terms of a query, as plain values."""

    metric: int
    origin: np.ndarray  # These two are the frame.
    frame_scale: float
    zero: np.ndarray  # These four are the quantizer's.
    cell_terms: np.ndarray
    weights: np.ndarray
    vectors: np.ndarray
    integers: np.ndarray  # These two are the centroids.
    steps: np.ndarray
    blocks: np.ndarray  # These three are the coded centroids.
    scales: np.ndarray
    shifts: np.ndarray


VECTOR = array(types.float64, 1)
MATRIX = types.float64[:, ::1]
ENCODER = bundle(
    Encoder,
    types.int64,  # metric
    VECTOR,  # origin
    types.float64,  # frame_scale
    VECTOR,  # zero
    VECTOR,  # cell_terms
    array(types.float32, 2),  # weights
    array(types.float64, 2),  # vectors
    array(types.int16, 2),  # integers
    VECTOR,  # steps
    array(types.uint8, 3),  # blocks
    VECTOR,  # scales
    VECTOR,  # shifts
)
RANKING = bundle(
    CellRanking, types.float32[::1], types.float32[::1], types.boolean[::1], types.int64
)
QUERY_TERMS = bundle(
    QueryTerms, types.float32[:, ::1], types.float64[::1], types.int64[:, ::1], MATRIX, MATRIX
)
# The number of probes, and that of the cells which are shortlisted for them, or 0 for all.
COUNTS = types.UniTuple(types.int64, 2)

# Each model is converted once.
_ENCODERS: WeakKeyDictionary[Model, Encoder] = WeakKeyDictionary()


def terms(model: Model, X: Matrix, ranking: CellRanking, n_probes: int) -> QueryTerms:
    """As `query_terms`, for queries in X's units."""
    counts = (n_probes, model.coded_centroids.shortlist_length(n_probes))
    return QueryTerms(*compute_terms(*prepared(model, X), ranking, counts))


def prepared(model: Model, X: Matrix) -> tuple[Encoder, np.ndarray, bool]:
    """For `compute_terms`: the encoder, a copy of the queries, and whether they are points yet."""
    encoder = _ENCODERS.get(model) or _ENCODERS.setdefault(model, _encoder_of(model))
    frame = model.quantizer.cells.frame
    is_ordinary = isinstance(X, np.ndarray) and X.dtype.char in "fd"
    if is_ordinary and frame.columns is None and abs(frame.exponent) < MAX_EXPONENT:
        return encoder, np.array(X, np.float64, order="C"), False
    return encoder, np.ascontiguousarray(model.quantizer.query_points(X), np.float64), True


def _encoder_of(model: Model) -> Encoder:
    quantizer = model.quantizer
    cells = quantizer.cells
    exponent = 0 if model.metric == "inner_product" else cells.frame.exponent
    encoder = Encoder(
        metric=METRICS.index(model.metric),
        origin=cells.frame.origin.astype(np.float64),
        frame_scale=2.0 ** int(np.clip(exponent, -MAX_EXPONENT, MAX_EXPONENT)),
        zero=quantizer.zero,
        cell_terms=quantizer.cell_terms,
        weights=quantizer.rounded_weights,
        vectors=quantizer.rounded_vectors,
        integers=cells.integers,
        steps=cells.steps,
        blocks=model.coded_centroids.blocks,
        scales=model.coded_centroids.scales,
        shifts=model.coded_centroids.shifts,
    )
    fields: list[Any] = [read_only(np.ascontiguousarray(v)) if np.ndim(v) else v for v in encoder]
    return Encoder(*fields)


@njit(nogil=True, fastmath=ANY_ORDER)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for column in range(len(first)):
        total += first[column] * second[column]
    return total


@njit(nogil=True, fastmath=ANY_ORDER)
def _project(weights: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """``weights @ vector``. Four rows at a time share the loads of the vector."""
    last = len(weights) - 1
    for first in range(0, len(weights), 4):
        a = first
        b = min(first + 1, last)
        c = min(first + 2, last)
        d = min(first + 3, last)
        sum_a = sum_b = sum_c = sum_d = 0.0
        for column in range(len(vector)):
            sum_a += weights[np.uint64(a), column] * vector[column]
            sum_b += weights[np.uint64(b), column] * vector[column]
            sum_c += weights[np.uint64(c), column] * vector[column]
            sum_d += weights[np.uint64(d), column] * vector[column]
        out[a] = sum_a
        out[b] = sum_b
        out[c] = sum_c
        out[d] = sum_d


@njit(nogil=True)
def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    for column in range(len(first)):  # noqa: SIM110
        if first[column] != second[column]:
            return False
    return True


@njit(nogil=True)
def _centroid_product(integers: np.ndarray, cell: int, whole: np.ndarray) -> int:
    """That of an int16 centroid with an int16 vector."""
    total = np.int32(0)
    for column in range(len(whole)):
        total = np.int32(total + np.int32(integers[np.uint64(cell), column]) * whole[column])
    return int(total)


@njit(nogil=True, inline="always")
def _next_power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1])


@njit(nogil=True)
def _row_step(row: np.ndarray, bits: int) -> float:
    """As `exact.row_steps`."""
    room = max(2.0**bits - len(row) ** 0.5 / 2, 1)
    return _next_power_of_two(math.sqrt(_dot(row, row)) / room + 1e-200)


@njit(nogil=True, error_model="numpy")
def _to_point(encoder: Encoder, row: np.ndarray) -> None:
    """Overwrite a query with its point, as `Quantizer.query_points`."""
    if encoder.metric != EUCLIDEAN:
        peak = 0.0
        for value in row:
            peak = max(peak, abs(value))
        if peak > 0:
            for column in range(len(row)):
                row[column] /= peak
            length = math.sqrt(_dot(row, row))
            for column in range(len(row)):
                row[column] /= length
    origin = encoder.origin
    for column in range(len(row)):
        half = row[column] * 0.5 - origin[column] * 0.5
        row[column] = min(max(half * (2 * encoder.frame_scale), -MAX_VALUE), MAX_VALUE)


@njit(nogil=True)
def _fill_table(encoder: Encoder, point: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
    """Write a point's table. Returns its unit, and the products with the `rounded_vectors`."""
    vector = point - encoder.zero
    step = _row_step(vector, DOUBLE_BITS)
    per_step = 1 / step
    for column in range(len(vector)):
        vector[column] = np.rint(vector[column] * per_step) * step
    products = np.empty(len(table))
    _project(encoder.weights, vector, products)

    room = EXACT_SUM - len(table) / 2
    unit = max(_next_power_of_two(np.abs(products).sum() / room), MIN_UNIT)
    per_unit = 1 / unit
    for bit in range(len(table)):
        table[bit] = np.rint(products[bit] * per_unit)
    with_vectors = np.empty(3)
    _project(encoder.vectors, vector, with_vectors)
    return unit, with_vectors


@njit(nogil=True)
def _take_leading_part(rest: np.ndarray, whole: np.ndarray) -> float:
    """Move what `rounded_rows` keeps of a vector into int16 steps, and return that step."""
    step = _row_step(rest, SINGLE_BITS)
    per_step = 1 / step
    for column in range(len(rest)):
        n_steps = np.rint(rest[column] * per_step)
        whole[column] = n_steps
        rest[column] -= n_steps * step
    return step


@njit(nogil=True, inline="always")
def _cost(product: float, term: np.float32, factor: np.float32, is_empty: bool) -> np.float32:
    gap = min(max(float(term) - product, -MAX_GAP), MAX_GAP)
    return np.float32(np.inf) if is_empty else np.float32(gap) * factor


@njit(nogil=True)
def _shortlist(
    encoder: Encoder,
    ranking: CellRanking,
    length: int,
    table: np.ndarray,
    unit: float,
    with_vectors: np.ndarray,
) -> np.ndarray:
    """The `packed` cells that are nearest by the coded centroids."""
    shuffle_tables = empty_shuffle_tables(1, encoder.blocks.shape[1])[0]
    step, total, _ = fill_shuffle_tables(table, shuffle_tables)
    sums = sum_blocks(encoder.blocks, shuffle_tables)

    with_intercept, _, with_mean = with_vectors
    scales = encoder.scales
    shifts = encoder.shifts
    terms, factors, is_empty, _ = ranking
    costs = np.empty(len(scales), np.float32)
    for cell in range(len(scales)):
        with_offset = (2.0 * sums[cell] - total) * (step * unit) + with_intercept
        estimate = with_offset * scales[cell] + (with_mean + shifts[cell])
        costs[cell] = _cost(estimate, terms[cell], factors[cell], is_empty[cell])
    return least_of(costs, length)


@njit(nogil=True)
def _choose_cells(
    encoder: Encoder,
    ranking: CellRanking,
    entries: np.ndarray,
    point: np.ndarray,
    cells: np.ndarray,
    products: np.ndarray,
) -> None:
    """Of some `packed` cells, write the nearest and their products. It overwrites the point."""
    integers = encoder.integers
    terms, factors, is_empty, _ = ranking
    is_shortlist = len(entries) < len(integers)
    at_integers = address(integers)
    row_bytes = integers.strides[0]
    for column in range(len(point)):
        point[column] = min(max(point[column], -MAX_LENGTH), MAX_LENGTH)
    leading = np.empty(len(point), np.int16)
    rest = np.empty(len(point), np.int16)
    leading_step = _take_leading_part(point, leading)
    rest_step = _take_leading_part(point, rest)

    for place in range(len(entries)):
        if is_shortlist:
            later = number_of(entries[min(place + AHEAD, len(entries) - 1)])
            prefetch(at_integers + later * row_bytes, row_bytes)
        cell = number_of(entries[place])
        product = _centroid_product(integers, cell, leading) * leading_step * encoder.steps[cell]
        entries[place] = packed(_cost(product, terms[cell], factors[cell], is_empty[cell]), cell)
    move_least_to_front(entries, len(cells))
    nearest = entries[: len(cells)]
    nearest.sort()

    for probe in range(len(cells)):
        cell = number_of(nearest[probe])
        of_leading = _centroid_product(integers, cell, leading) * leading_step
        of_rest = _centroid_product(integers, cell, rest) * rest_step
        cells[probe] = cell
        products[probe] = (of_leading + of_rest) * encoder.steps[cell]


@kernel(ENCODER, array(types.float64, 2, written=True), types.boolean, RANKING, COUNTS)
def compute_terms(
    encoder: Encoder,
    rows: np.ndarray,
    are_points: bool,
    ranking: CellRanking,
    counts: tuple[int, int],
) -> Any:
    """The fields of `QueryTerms`, as a plain tuple, which is quicker. It overwrites the rows."""
    n_probes, n_shortlisted = counts
    n_queries = len(rows)
    shape = (n_queries, n_probes)
    queries = QueryTerms(
        np.empty((n_queries, len(encoder.weights)), np.float32),
        np.empty(n_queries),
        np.empty(shape, np.int64),
        np.empty(shape),
        np.empty(shape),
    )
    products = np.empty(n_probes)
    for query in range(n_queries):
        point = rows[query]
        if not are_points:
            _to_point(encoder, point)
        is_zero = encoder.metric == COSINE and _are_equal(point, encoder.zero)
        table = queries.tables[query]
        unit, with_vectors = _fill_table(encoder, point, table)
        with_intercept, with_zero, _ = with_vectors
        queries.offsets[query] = with_intercept / unit

        if n_shortlisted:
            entries = _shortlist(encoder, ranking, n_shortlisted, table, unit, with_vectors)
        else:
            entries = np.arange(len(encoder.steps))
        _choose_cells(encoder, ranking, entries, point, queries.cells[query], products)
        for probe in range(n_probes):
            cell_term = encoder.cell_terms[queries.cells[query, probe]]
            bias = 0.0 if is_zero else cell_term - products[probe]
            if encoder.metric == EUCLIDEAN:
                weight = 1.0
            elif encoder.metric == COSINE:
                weight = -bias - with_zero
            else:
                weight, bias = bias, 0.0
            queries.weights[query, probe] = weight / unit
            queries.biases[query, probe] = bias / unit
    return queries[:]
