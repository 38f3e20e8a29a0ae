"""Asymmetric distances, in one form for every metric, with cells and without.

Rows are in the order of ``bias + weight * shift - scale * (table . b + offset)``. The table and
offset belong to the query, the weight and bias to the query and the cell, and the scale and shift
to the row, whose code is b.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash.quantization.exact import DOUBLE_BITS, grid_steps, rounded_rows

# What an index keeps of each row beside its code, by the names of its attributes.
SideData = dict[str, np.ndarray]
# Bits that are unpacked at a time.
TILE_BITS = 2**18


class Queries(NamedTuple):
    """The terms of n queries for the p cells that each one probes. A flat index is one cell."""

    tables: np.ndarray  # float32 (n, n_bits): whole numbers whose sums are exact
    offsets: np.ndarray  # float64 (n,)
    cells: np.ndarray  # int64 (n, p)
    weights: np.ndarray  # float64 (n, p)
    biases: np.ndarray  # float64 (n, p)


class Cached:
    """A stored dataclass whose cached properties are not stored."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def projection(weights: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """A decoder's (n_bits, d) weights and (d,) intercept, as `lookup_tables` takes them."""
    return rounded_rows(np.vstack([weights, intercept], dtype=np.float64), DOUBLE_BITS).T


def lookup_tables(
    rows: np.ndarray, projection: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tables and offsets of (n, d) float64 queries, and the (n, 1) unit that they are in."""
    products = rounded_rows(rows, DOUBLE_BITS) @ projection
    units = np.maximum(grid_steps(products[:, :-1].T), 2.0**-500)[:, None]
    products /= units
    return np.rint(products[:, :-1]).astype(np.float32), products[:, -1].copy(), units


def code_products(tables: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The exact (n, m) ``table . b`` of n queries and m packed codes."""
    products = 2 * tables @ np.unpackbits(codes, axis=1, count=tables.shape[1]).astype(np.float32).T
    products -= tables.sum(axis=1, keepdims=True)  # Now of bits of -1 and +1.
    return products


def keys_of(
    products: np.ndarray,
    offsets: Any,
    weights: Any,
    biases: Any,
    scales: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """The float64 keys from terms that broadcast together. The least is the nearest."""
    keys = np.add(products, offsets, dtype=np.float64)
    keys *= -scales
    keys += weights * shifts + biases
    return keys
