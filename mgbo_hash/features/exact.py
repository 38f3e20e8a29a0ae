"""Rounding that makes products exact, so that no batch, thread count or back end can change them.

BLAS orders a sum by the row's place in its block, and by the processor. Exact sums do not care.
"""

import numpy as np

# float32 holds every whole number up to this, so sums that stay within it are exact in any order.
EXACT_SUM = 2**24
# Two vectors of whole numbers that are at most 2**12 long have a product that is exact in float32.
SINGLE_BITS = 12
# The same for float64.
DOUBLE_BITS = 26


def row_lengths(rows: np.ndarray) -> np.ndarray:
    """Euclidean norms, without a copy of the rows."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _next_power_of_two(values: np.ndarray) -> np.ndarray:
    _, exponents = np.frexp(values)
    return np.ldexp(1.0, exponents)


def row_steps(rows: np.ndarray, bits: int) -> np.ndarray:
    """For each row, a power of two in which, once rounded, it is at most ``2**bits`` long."""
    room = max(2**bits - rows.shape[1] ** 0.5 / 2, 1)  # Rounding can add half a step to each entry.
    return _next_power_of_two(row_lengths(rows) / room + 1e-200)[:, None]


def rounded_rows(rows: np.ndarray, bits: int) -> np.ndarray:
    """Each float64 row, rounded to its `row_steps`."""
    steps = row_steps(rows, bits)
    return np.rint(rows / steps) * steps


def grid_steps(matrix: np.ndarray, max_operand: float = 1.0) -> np.ndarray:
    """The step of each column under `on_exact_grid`: a power of two."""
    room = EXACT_SUM / max_operand - len(matrix) / 2  # Rounding can add half a step to each entry.
    return _next_power_of_two(np.abs(matrix).sum(axis=0, dtype=np.float64) / room)


def on_exact_grid(matrix: np.ndarray, max_operand: float = 1.0) -> np.ndarray:
    """The matrix, rounded so that float32 products with integers up to max_operand are exact."""
    steps = grid_steps(matrix, max_operand)
    return np.ascontiguousarray(np.rint(matrix / steps) * steps, np.float32)
