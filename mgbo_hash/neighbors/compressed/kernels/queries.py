"""The compiled twin of `QueryEncoder`. Its products are exact, so may be summed in any order."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import address, array, bundle, kernel, prefetch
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
from mgbo_hash.quantization.decoder import MAX_VALUE
from mgbo_hash.quantization.exact import DOUBLE_BITS, EXACT_SUM, SINGLE_BITS
from mgbo_hash.quantization.queries import MAX_GAP, MAX_LENGTH, MIN_UNIT, Probing, QueryEncoder
from mgbo_hash.quantization.scores import Queries

# A frame's power of two must itself be a float.
MAX_EXPONENT = 1000
# Centroids are fetched from memory this many cells ahead.
AHEAD = 6
# What the compiler may do to an exact sum.
ANY_ORDER = {"reassoc", "contract"}


class Encoder(NamedTuple):
    """A `QueryEncoder`, as plain values. The comments name its fields."""

    normalizes: bool  # form
    gap_in_bias: float
    gap_in_weight: float
    weight_constant: float
    center: np.ndarray
    table_origin: np.ndarray
    cell_terms: np.ndarray
    origin: np.ndarray  # frame
    frame_scale: float
    weights: np.ndarray  # rounded_weights
    vectors: np.ndarray  # rounded_vectors
    integers: np.ndarray
    steps: np.ndarray
    blocks: np.ndarray  # coded
    scales: np.ndarray
    shifts: np.ndarray


VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
ENCODER = bundle(
    Encoder,
    types.boolean,  # normalizes
    types.float64,  # gap_in_bias
    types.float64,  # gap_in_weight
    types.float64,  # weight_constant
    VECTOR,  # center
    VECTOR,  # table_origin
    VECTOR,  # cell_terms
    VECTOR,  # origin
    types.float64,  # frame_scale
    types.float32[:, ::1],  # weights
    MATRIX,  # vectors
    types.int16[:, ::1],  # integers
    VECTOR,  # steps
    types.uint8[:, :, ::1],  # blocks
    VECTOR,  # scales
    VECTOR,  # shifts
)
PROBING = bundle(
    Probing, types.int64, types.int64, types.float32[::1], types.float32[::1], types.boolean[::1]
)
QUERIES = bundle(Queries, types.float32[:, ::1], VECTOR, types.int64[:, ::1], MATRIX, MATRIX)

# Each encoder is converted once.
_PLAIN: WeakKeyDictionary[QueryEncoder, Encoder] = WeakKeyDictionary()


def terms(encoder: QueryEncoder, X: Any, probing: Probing) -> Queries:
    """As ``encoder.terms(encoder.points(X), probing)``."""
    return Queries(*compute_terms(*prepared(encoder, X), probing))


def prepared(encoder: QueryEncoder, X: Any) -> tuple[Encoder, np.ndarray, bool]:
    """For `compute_terms`: the encoder, a copy of the queries, and whether they are points yet."""
    plain = _PLAIN.get(encoder) or _PLAIN.setdefault(encoder, _as_plain(encoder))
    frame = encoder.frame
    is_ordinary = isinstance(X, np.ndarray) and X.dtype.char in "fd"
    if is_ordinary and frame.columns is None and abs(frame.exponent) < MAX_EXPONENT:
        return plain, np.array(X, np.float64, order="C"), False
    return plain, np.ascontiguousarray(encoder.points(X), np.float64), True


def _as_plain(encoder: QueryEncoder) -> Encoder:
    form = encoder.form
    n_cells, width = encoder.integers.shape
    exponent = encoder.frame.exponent if form.enters_frame else 0
    return Encoder(
        normalizes=form.normalizes,
        gap_in_bias=form.gap_in_bias,
        gap_in_weight=form.gap_in_weight,
        weight_constant=form.weight_constant,
        center=np.full(width, form.center, np.float64),
        table_origin=np.full(width, form.table_origin, np.float64),
        cell_terms=np.full(n_cells, form.cell_terms, np.float64),
        origin=np.full(width, encoder.frame.origin if form.enters_frame else 0, np.float64),
        frame_scale=2.0 ** int(np.clip(exponent, -MAX_EXPONENT, MAX_EXPONENT)),
        weights=np.ascontiguousarray(encoder.rounded_weights),
        vectors=encoder.rounded_vectors,
        integers=np.require(np.asarray(encoder.integers), requirements=["C", "W"]),
        steps=encoder.steps.copy(),
        blocks=encoder.coded.blocks,
        scales=encoder.coded.scales,
        shifts=encoder.coded.shifts,
    )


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
    """Overwrite a query with its point, as `QueryEncoder.points`."""
    if encoder.normalizes:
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
    center = encoder.center
    for column in range(len(row)):
        half = row[column] * 0.5 - origin[column] * 0.5
        entered = min(max(half * (2 * encoder.frame_scale), -MAX_VALUE), MAX_VALUE)
        row[column] = entered - center[column]


@njit(nogil=True)
def _fill_table(encoder: Encoder, point: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
    """Write a point's table. Returns its unit, and the products with the `rounded_vectors`."""
    vector = point - encoder.table_origin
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
def _remoteness(product: float, term: np.float32, factor: np.float32, is_empty: bool) -> np.float32:
    gap = min(max(float(term) - product, -MAX_GAP), MAX_GAP)
    return np.float32(np.inf) if is_empty else np.float32(gap) * factor


@njit(nogil=True)
def _shortlist(
    encoder: Encoder, probing: Probing, table: np.ndarray, unit: float, with_vectors: np.ndarray
) -> np.ndarray:
    """The `packed` cells that are nearest by the coded centroids."""
    shuffle_tables = empty_shuffle_tables(1, encoder.blocks.shape[1])[0]
    step, total, _ = fill_shuffle_tables(table, shuffle_tables)
    sums = sum_blocks(encoder.blocks, shuffle_tables)

    with_intercept, _, with_mean = with_vectors
    scales = encoder.scales
    shifts = encoder.shifts
    _, n_shortlisted, terms, factors, is_empty = probing
    remoteness = np.empty(len(scales), np.float32)
    for cell in range(len(scales)):
        with_offset = (2.0 * sums[cell] - total) * (step * unit) + with_intercept
        estimate = with_offset * scales[cell] + (with_mean + shifts[cell])
        remoteness[cell] = _remoteness(estimate, terms[cell], factors[cell], is_empty[cell])
    return least_of(remoteness, n_shortlisted)


@njit(nogil=True)
def _choose_cells(
    encoder: Encoder,
    probing: Probing,
    entries: np.ndarray,
    point: np.ndarray,
    cells: np.ndarray,
    products: np.ndarray,
) -> None:
    """Of some `packed` cells, write the nearest and their products. It overwrites the point."""
    integers = encoder.integers
    _, n_shortlisted, terms, factors, is_empty = probing
    at_integers = address(integers)
    row_bytes = integers.strides[0]
    for column in range(len(point)):
        point[column] = min(max(point[column], -MAX_LENGTH), MAX_LENGTH)
    leading = np.empty(len(point), np.int16)
    rest = np.empty(len(point), np.int16)
    leading_step = _take_leading_part(point, leading)
    rest_step = _take_leading_part(point, rest)

    for place in range(len(entries)):
        if n_shortlisted:
            later = number_of(entries[min(place + AHEAD, len(entries) - 1)])
            prefetch(at_integers + later * row_bytes, row_bytes)
        cell = number_of(entries[place])
        product = _centroid_product(integers, cell, leading) * leading_step * encoder.steps[cell]
        remoteness = _remoteness(product, terms[cell], factors[cell], is_empty[cell])
        entries[place] = packed(remoteness, cell)
    move_least_to_front(entries, len(cells))
    nearest = entries[: len(cells)]
    nearest.sort()

    for probe in range(len(cells)):
        cell = number_of(nearest[probe])
        of_leading = _centroid_product(integers, cell, leading) * leading_step
        of_rest = _centroid_product(integers, cell, rest) * rest_step
        cells[probe] = cell
        products[probe] = (of_leading + of_rest) * encoder.steps[cell]


@kernel(ENCODER, array(types.float64, 2, written=True), types.boolean, PROBING)
def compute_terms(encoder: Encoder, rows: np.ndarray, are_points: bool, probing: Probing) -> Any:
    """The fields of `Queries`, as a plain tuple, which is quicker. It overwrites the rows."""
    n_queries = len(rows)
    shape = (n_queries, probing.n_probes)
    queries = Queries(
        np.empty((n_queries, len(encoder.weights)), np.float32),
        np.empty(n_queries),
        np.empty(shape, np.int64),
        np.empty(shape),
        np.empty(shape),
    )
    products = np.empty(probing.n_probes)
    for query in range(n_queries):
        point = rows[query]
        if not are_points:
            _to_point(encoder, point)
        table = queries.tables[query]
        unit, with_vectors = _fill_table(encoder, point, table)
        with_intercept, with_weight_vector, _ = with_vectors
        queries.offsets[query] = with_intercept / unit

        if probing.n_shortlisted:
            entries = _shortlist(encoder, probing, table, unit, with_vectors)
        else:
            entries = np.arange(len(encoder.steps))
        _choose_cells(encoder, probing, entries, point, queries.cells[query], products)
        for probe in range(probing.n_probes):
            gap = encoder.cell_terms[queries.cells[query, probe]] - products[probe]
            weight = encoder.weight_constant + with_weight_vector - encoder.gap_in_weight * gap
            queries.weights[query, probe] = weight / unit
            queries.biases[query, probe] = encoder.gap_in_bias * gap / unit
    return queries[:]
