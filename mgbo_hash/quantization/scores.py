"""Asymmetric distances, in one form for every metric, with cells and without.

A row whose code is b gets the key

    bias + weight * shift - scale * (table . b + offset)

and the least key is the nearest. The table and the offset belong to the query. The weight and the
bias belong to the query and the row's cell. The scale and the shift belong to the row. The module
`metrics` derives these terms.
"""

from typing import NamedTuple

import numpy as np

from mgbo_hash.quantization.exact import DOUBLE_BITS, grid_steps, rounded_rows

# Bits that are unpacked at a time.
TILE_BITS = 2**18


class RowTerms(NamedTuple):
    """The terms of m rows."""

    scales: np.ndarray  # (m,)
    shifts: np.ndarray  # (m,)


class Queries(NamedTuple):
    """The terms of n queries for the p cells that each one probes. A flat index is one cell."""

    tables: np.ndarray  # float32 (n, n_bits): whole numbers whose sums are exact
    offsets: np.ndarray  # float64 (n,)
    cells: np.ndarray  # int64 (n, p)
    weights: np.ndarray  # float64 (n, p)
    biases: np.ndarray  # float64 (n, p)


class LookupTables(NamedTuple):
    """For n queries q, ``q . (b @ weights + intercept)`` is ``unit * (table . b + offset)``."""

    tables: np.ndarray  # float32 (n, n_bits): whole numbers whose sums are exact
    offsets: np.ndarray  # float64 (n,)
    units: np.ndarray  # float64 (n, 1)

    @classmethod
    def of(cls, queries: np.ndarray, projection: np.ndarray) -> "LookupTables":
        """From (n, d) float64 queries and a decoder's `exact_projection`."""
        products = rounded_rows(queries, DOUBLE_BITS) @ projection
        units = np.maximum(grid_steps(products[:, :-1].T), 2.0**-500)[:, None]
        products /= units
        tables = np.rint(products[:, :-1]).astype(np.float32)
        return cls(tables, offsets=products[:, -1].copy(), units=units)


def exact_projection(weights: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """A decoder's (n_bits, d) weights and (d,) intercept, as one rounded (d, n_bits + 1) matrix."""
    return rounded_rows(np.vstack([weights, intercept], dtype=np.float64), DOUBLE_BITS).T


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
