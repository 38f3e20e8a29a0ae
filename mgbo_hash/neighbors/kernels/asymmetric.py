"""The compiled twin of `scanners.asymmetric.scan`.

Tables that are rounded up to bytes bound the products of a block of rows. Only a row that its bound
does not rule out is scored exactly, and so the results are those of numpy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import bundle, kernel, prefetch
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.kernels.heap import BEST, offer
from mgbo_hash.neighbors.kernels.shuffle import sum_block
from mgbo_hash.neighbors.scanners.lists import BLOCK, Segment
from mgbo_hash.quantization.scores import Queries

# A flat index is scanned in stretches of this many bytes, which stay in cache for all queries.
STRETCH_BYTES = 2**18


class Tables(NamedTuple):
    """For each query, what each of the 16 values of each half byte adds to its product."""

    exact: np.ndarray  # int32 (n, 2 * n_bytes, 16)
    rounded: np.ndarray  # uint8, the same: at least ``(exact - least) / unit``
    bounds: np.ndarray  # float64 (n, 2): that unit, and the sum of the least entries


MATRIX, TERMS = types.float64[:, ::1], types.float32[::1]
QUERIES = bundle(
    Queries, types.float32[:, ::1], types.float64[::1], types.int64[:, ::1], MATRIX, MATRIX
)
TABLES = bundle(Tables, types.int32[:, :, ::1], types.uint8[:, :, ::1], MATRIX)
SEGMENT = bundle(Segment, types.uint8[:, :, ::1], types.uint32[::1], types.int64[::1], TERMS, TERMS)


def scanner(queries: Queries) -> Callable[[Segment, int, int, Best], None]:
    """`scanners.asymmetric.scan` for these queries, but that it keeps ``best`` as heaps."""
    n_queries, n_bits = queries.tables.shape
    shape = n_queries, 2 * -(-n_bits // 8), 16
    tables = Tables(np.empty(shape, np.int32), np.empty(shape, np.uint8), np.empty((n_queries, 2)))
    _fill(queries.tables, tables)
    return partial(_scan, queries, tables)


@kernel(types.float32[:, ::1], TABLES)
def _fill(weights: np.ndarray, tables: Tables) -> None:
    """Make the tables from the (n, n_bits) weights of the single bits."""
    exact, rounded, bounds = tables
    n_halves = exact.shape[1]
    bits = np.zeros(4 * n_halves, np.int32)
    least = np.empty(n_halves, np.int32)
    for query in range(len(weights)):
        for bit in range(weights.shape[1]):
            bits[bit] = weights[query, bit]
        for half in range(n_halves):
            a = bits[4 * half]
            b = bits[4 * half + 1]
            c = bits[4 * half + 2]
            d = bits[4 * half + 3]
            least[half] = -(abs(a) + abs(b) + abs(c) + abs(d))
            for entry in range(16):
                ones = (
                    a * (entry >> 3) + b * (entry >> 2 & 1) + c * (entry >> 1 & 1) + d * (entry & 1)
                )
                exact[query, half, entry] = 2 * ones - (a + b + c + d)
        unit = max(-2.0 * least.min(), 1.0) / (min(127, 65_535 // n_halves) - 1)
        for half in range(n_halves):
            for entry in range(16):
                rounded[query, half, entry] = (
                    np.int32((exact[query, half, entry] - least[half]) * (1 / unit)) + 1
                )
        bounds[query, 0] = unit
        bounds[query, 1] = least.sum() + 1


@njit(nogil=True, inline="always")
def _key(
    product: float, offset: float, weight: float, bias: float, scale: float, shift: float
) -> float:
    """As `scores.keys_of`, operation for operation. It never rises with the product."""
    return (product + offset) * -scale + (weight * shift + bias)


@kernel(QUERIES, TABLES, SEGMENT, types.int64, types.int64, BEST)
def _scan(
    queries: Queries, tables: Tables, segment: Segment, start: int, stop: int, best: Best
) -> None:
    """Offer to ``best`` the rows of the probed cells that lie between two places of a segment."""
    blocks, numbers, starts, scales, shifts = segment
    exact = tables.exact
    keys = best.keys
    allowed = best.filter.allowed
    n_bytes = blocks.shape[1]
    sums = np.empty(BLOCK, np.uint16)
    lowest = np.empty(BLOCK)
    at_blocks = np.intp(blocks.ctypes.data)
    at_sums = np.intp(sums.ctypes.data)
    at_scales = np.intp(scales.ctypes.data)
    at_shifts = np.intp(shifts.ctypes.data)
    at_numbers = np.intp(numbers.ctypes.data)
    stretch = STRETCH_BYTES // n_bytes // BLOCK * BLOCK if len(starts) == 2 else max(stop, 1)
    for first in range(start, stop, stretch):
        for query in range(len(keys)):
            at_tables = np.intp(tables.rounded.ctypes.data) + 32 * n_bytes * query
            unit = tables.bounds[query, 0]
            base = tables.bounds[query, 1]
            offset = queries.offsets[query]
            for probe in range(queries.cells.shape[1]):
                cell = queries.cells[query, probe]
                weight = queries.weights[query, probe]
                bias = queries.biases[query, probe]
                low = max(starts[cell], first)
                high = min(starts[cell + 1], first + stretch, stop)
                ahead = (
                    starts[queries.cells[query, min(probe + 1, queries.cells.shape[1] - 1)]]
                    // BLOCK
                )
                for block in range(low // BLOCK, (high + BLOCK - 1) // BLOCK if low < high else 0):
                    if (
                        len(starts) > 2
                    ):  # Cells lie far apart, so fetch the next while this is scanned.
                        prefetch(at_blocks + ahead * n_bytes * BLOCK, n_bytes * BLOCK)
                        prefetch(at_scales + ahead * 4 * BLOCK, 4 * BLOCK)
                        prefetch(at_shifts + ahead * 4 * BLOCK, 4 * BLOCK)
                        prefetch(at_numbers + ahead * 4 * BLOCK, 4 * BLOCK)
                        ahead += 1
                    sum_block(at_blocks + block * n_bytes * BLOCK, at_tables, n_bytes, at_sums)
                    worst = keys[query, 0]
                    is_open = False
                    corner = np.uint64(block * BLOCK)
                    for row in range(BLOCK):
                        place = corner + np.uint64(row)
                        lowest[row] = _key(
                            unit * sums[row] + base,
                            offset,
                            weight,
                            bias,
                            scales[place],
                            shifts[place],
                        )
                        is_open |= lowest[row] <= worst
                    if not is_open:
                        continue
                    for row in range(max(low - block * BLOCK, 0), min(high - block * BLOCK, BLOCK)):
                        place = corner + np.uint64(row)
                        if lowest[row] > keys[query, 0] or (
                            len(allowed) and not allowed[numbers[place]]
                        ):
                            continue
                        product = 0
                        for byte in range(n_bytes):
                            value = blocks[np.uint64(block), byte, np.uint64(row)]
                            product += (
                                exact[query, 2 * byte, value >> 4]
                                + exact[query, 2 * byte + 1, value & 15]
                            )
                        key = _key(product, offset, weight, bias, scales[place], shifts[place])
                        offer(best, query, key, np.int64(numbers[place]))
