"""The compiled twin of `asymmetric_scan.scan`, which first bounds each product.

A batch looks up each half byte's part of the bound in tables, for 32 queries side by side. A lone
query counts bits. Only a row that its bound does not rule out is scored exactly, and so the results
are those of numpy.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from mgbo_hash._support.jit import array, kernel
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.kernels.heap import BEST, offer
from mgbo_hash.neighbors.kernels.lanes import GROUP, LINE, TILE, side_by_side, sum_lanes
from mgbo_hash.quantization.ranker import Queries

LANES = LINE // 2
# Up to this many queries, most lanes would be empty, and each is scanned for on its own.
FEW_QUERIES = 4
# It then counts this many bytes of a code at once.
CHUNK = 32
HALF_BYTES = np.unpackbits(np.arange(16, dtype=np.uint8)[None], axis=0)[4:] * np.float32(2) - 1

FLOATS = array(types.float64, 1)
QUERIES = array(types.int32, 3), FLOATS, FLOATS
ROWS = array(types.uint8, 2), FLOATS, FLOATS, types.int64


def scanner(queries: Queries) -> Callable[[np.ndarray, np.ndarray, np.ndarray, int, Best], None]:
    """`asymmetric_scan.scan` for these queries, but that it keeps ``best`` as heaps."""
    n_queries, n_bits = queries.tables.shape
    padded = np.zeros((n_queries, n_bits + -n_bits % (8 * GROUP)), np.float32)
    padded[:, :n_bits] = queries.tables
    exact = (padded.reshape(-1, 4) @ HALF_BYTES).astype(np.int32).reshape(n_queries, -1, 16)
    is_few = n_queries <= FEW_QUERIES
    scan = _scan_each if is_few else _scan_lanes
    bounds = _in_planes(padded.astype(np.int32)) if is_few else _in_lanes(exact)
    terms = *bounds, exact, queries.offsets, queries.weights
    return lambda *rows: scan(*terms, *rows)


def _in_lanes(exact: np.ndarray) -> tuple[np.ndarray, float]:
    """The half bytes' tables rounded up to 16 bits, side by side, and their unit."""
    # No product passes 2**24, and rounding up adds at most 1 for each half byte.
    shift = math.ceil(math.log2(2**24 / (2**15 - 1 - exact.shape[1])))
    return side_by_side((-(-exact >> shift)).astype(np.int16)), 2.0**shift


def _in_planes(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bytes by query, chunk, and sign or plane; each query's highest bound; its planes' unit.

    The planes are the four binary digits of the entries' rounded sizes. The highest bound allows
    for all the rounding, and a bit against its entry's sign takes twice the size from it.
    """
    sizes = np.abs(tables)
    steps = sizes.max(axis=1, keepdims=True) // 15 + 1
    rounded = (sizes + steps // 2) // steps
    highest = (steps * rounded + np.abs(sizes - steps * rounded)).sum(axis=1, dtype=np.float64)
    digits = rounded >> np.arange(4)[:, None, None] & 1
    packed = np.zeros((5, len(tables), -(-tables.shape[1] // (8 * CHUNK)) * CHUNK), np.uint8)
    packed[:, :, : tables.shape[1] // 8] = np.packbits(np.vstack([tables[None] > 0, digits]), 2)
    chunks = packed.reshape(5, len(tables), -1, CHUNK).transpose(1, 2, 0, 3)
    return chunks.copy(), highest, 2.0 * steps.ravel()


@intrinsic
def _size_against(typing_context: Any, at_code: Any, at_planes: Any) -> Any:
    """The summed sizes of the entries whose signs a chunk of a code is against, in vectors."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> Any:
        chunk, wide = (ir.VectorType(ir.IntType(bits), CHUNK) for bits in (8, 32))
        at_code, at_planes = (builder.inttoptr(at, chunk.as_pointer()) for at in addresses)
        signs, *digits = (
            builder.load(builder.gep(at_planes, [ir.IntType(32)(place)]), align=1)
            for place in range(5)
        )
        against, sizes = builder.xor(builder.load(at_code, align=1), signs), chunk(None)
        count = _declare(builder, f"llvm.ctpop.v{CHUNK}i8", chunk, chunk)
        for digit in reversed(digits):  # A byte's sum is at most 8 * 15.
            counts = builder.call(count, [builder.and_(against, digit)])
            sizes = builder.add(builder.add(sizes, sizes), counts)
        total = _declare(builder, f"llvm.vector.reduce.add.v{CHUNK}i32", wide.element, wide)
        return builder.call(total, [builder.zext(sizes, wide)])

    return types.int32(types.intp, types.intp), generate


def _declare(builder: Any, name: str, result: Any, argument: Any) -> Any:
    known = builder.module.globals.get(name)
    return known or ir.Function(builder.module, ir.FunctionType(result, [argument]), name)


@njit(nogil=True, inline="always")
def _key(product: float, offset: float, weight: float, scale: float, shift: float) -> float:
    """As `ranker.keys_of`, operation for operation. It never rises with the product."""
    return (product + offset) * -scale + weight * shift


@njit(nogil=True, inline="always")
def _product(exact: np.ndarray, query: int, codes: np.ndarray, row: int) -> int:
    product = 0
    for place in range(codes.shape[1]):
        value = codes[row, place]
        product += exact[query, 2 * place, value >> 4] + exact[query, 2 * place + 1, value & 15]
    return product


@kernel(array(types.uint8, 4), FLOATS, FLOATS, *QUERIES, *ROWS, BEST)
def _scan_each(
    planes: np.ndarray,
    highest: np.ndarray,
    units: np.ndarray,
    exact: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    first_row: int,
    best: Best,
) -> None:
    n_bytes, at_codes, sums = codes.shape[1], np.intp(codes.ctypes.data), np.empty(TILE, np.int32)
    # A last chunk runs on into the next rows, whose entries are 0. The last rows have none.
    n_bounded = len(codes) - CHUNK // n_bytes - 1
    for query in range(len(offsets)):
        offset, weight, top, unit = offsets[query], weights[query], highest[query], units[query]
        for start in range(0, len(codes), TILE):
            sums[:] = 0
            for chunk in range(planes.shape[1]):
                at = at_codes + n_bytes * start + CHUNK * chunk
                at_planes = np.intp(planes[query, chunk].ctypes.data)
                for row in range(min(TILE, n_bounded - start)):
                    sums[row] += _size_against(at + n_bytes * row, at_planes)
            scale, shift, worst = (
                scales[start : start + TILE],
                shifts[start : start + TILE],
                best.keys[query, 0],
            )
            n_open = int(start + TILE > n_bounded)
            for row in range(len(scale)):
                n_open += (
                    _key(top - unit * sums[row], offset, weight, scale[row], shift[row]) <= worst
                )
            for row in range(len(scale) if n_open else 0):
                least = _key(top - unit * sums[row], offset, weight, scale[row], shift[row])
                if least <= best.keys[query, 0] or start + row >= n_bounded:
                    product = _product(exact, query, codes, start + row)
                    key = _key(product, offset, weight, scale[row], shift[row])
                    offer(best, query, key, first_row + start + row)


@kernel(array(types.int16, 3), types.float64, *QUERIES, *ROWS, BEST)
def _scan_lanes(
    bounds: np.ndarray,
    unit: float,
    exact: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    first_row: int,
    best: Best,
) -> None:
    sums, tile = (
        np.empty((TILE, LANES), np.int16),
        np.zeros((TILE, bounds.shape[1] // 32), np.uint8),
    )
    offset, weight, worst = np.zeros(LANES), np.zeros(LANES), np.empty(LANES)
    for batch in range(len(bounds)):
        worst[:] = -np.inf  # Which no row beats, in a lane that has no query.
        for lane in range(min(LANES, len(offsets) - batch * LANES)):
            query = batch * LANES + lane
            offset[lane], weight[lane], worst[lane] = (
                offsets[query],
                weights[query],
                best.keys[query, 0],
            )
        for start in range(0, len(codes), TILE):
            part = codes[start : start + TILE]
            # Rows whose last group can run on into later ones, whose entries are 0, need no copy.
            if start + TILE + GROUP <= len(codes):
                sum_lanes(bounds[batch], part, sums)
            else:
                for row in range(len(part)):
                    for place in range(codes.shape[1]):
                        tile[row, place] = part[row, place]
                sum_lanes(bounds[batch], tile, sums)
            for row in range(len(part)):
                scale, shift, n_open = scales[start + row], shifts[start + row], 0
                for lane in range(len(worst)):
                    n_open += (
                        _key(unit * sums[row, lane], offset[lane], weight[lane], scale, shift)
                        <= worst[lane]
                    )
                for lane in range(LANES if n_open else 0):
                    if (
                        _key(unit * sums[row, lane], offset[lane], weight[lane], scale, shift)
                        <= worst[lane]
                    ):
                        query = batch * LANES + lane
                        product = _product(exact, query, codes, start + row)
                        key = _key(product, offset[lane], weight[lane], scale, shift)
                        offer(best, query, key, first_row + start + row)
                        worst[lane] = best.keys[query, 0]
