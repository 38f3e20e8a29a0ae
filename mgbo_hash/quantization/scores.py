"""Asymmetric distances, in one form for every metric, with cells and without.

A row whose code is b gets the key

    bias + weight * shift - scale * (table . b + offset)

and the least key is the nearest. The table and the offset belong to the query. The weight and the
bias belong to the query and the row's cell. The scale and the shift belong to the row. The module
`metrics` derives these terms.
"""

from typing import NamedTuple

import numpy as np

# Bits that are unpacked at a time.
TILE_BITS = 2**18
# The codes of a block, whose first bytes lie together, then their second, and so on. One byte
# shuffle then looks up a half byte of all of them.
BLOCK = 32
# The sizes of a half byte's four rounded entries add up to at most this, so two halves fit a byte.
MAX_HALF_BYTE_SUM = 127
# Those of a whole code add up to at most this, and so fit two bytes.
MAX_CODE_SUM = 2**16 - 1


class RowTerms(NamedTuple):
    """The terms of m rows."""

    scales: np.ndarray  # (m,)
    shifts: np.ndarray  # (m,)


class Queries(NamedTuple):
    """The terms of n queries for the p cells that each one probes. A flat index is one cell."""

    tables: np.ndarray  # float32 (n, n_bits): whole numbers whose sums are exact
    offsets: np.ndarray  # float64 (n,)
    cells: np.ndarray  # int64 (n, p), nearest first
    weights: np.ndarray  # float64 (n, p)
    biases: np.ndarray  # float64 (n, p)


def code_products(tables: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The exact (n, m) ``table . b`` of (n, n_bits) tables and m packed codes."""
    zeros_and_ones = np.unpackbits(codes, axis=1, count=tables.shape[1]).astype(np.float32)
    products = 2 * tables @ zeros_and_ones.T
    products -= tables.sum(axis=1, keepdims=True)
    return products


def keys_of(
    products: np.ndarray,
    terms: RowTerms,
    *,
    offsets: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
) -> np.ndarray:
    """The float64 keys, from ``table . b`` and the other terms. All must broadcast together."""
    keys = np.add(products, offsets, dtype=np.float64)
    keys *= -terms.scales
    keys += weights * terms.shifts + biases
    return keys


def coarse_tables(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, n_bits) tables in whole (n, 1) steps, so few that a shuffle can add them."""
    n_queries, n_bits = tables.shape
    sizes = np.pad(np.abs(tables), [(0, 0), (0, -n_bits % 8)]).reshape(n_queries, -1, 4)
    largest_sums = sizes.sum(axis=2, dtype=np.float64).max(axis=1, keepdims=True)
    # Rounding can add half a step to each of the four entries.
    max_steps = min(MAX_HALF_BYTE_SUM, MAX_CODE_SUM // sizes.shape[1]) - 2
    steps = np.maximum(largest_sums, 1) / max_steps
    return np.rint(tables / steps).astype(np.float32), steps


def as_blocks(codes: np.ndarray) -> np.ndarray:
    """Packed codes, whose number `BLOCK` divides, as (n_blocks, n_bytes, BLOCK)."""
    return codes.reshape(-1, BLOCK, codes.shape[1]).transpose(0, 2, 1).copy()


def from_blocks(blocks: np.ndarray) -> np.ndarray:
    """Undo `as_blocks`."""
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])
