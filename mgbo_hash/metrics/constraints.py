"""How far codes are from balanced and uncorrelated."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.blocks import gram, row_blocks, sum_blocks
from mgbo_hash._support.checks import check_integer, check_memory
from mgbo_hash.codes.packing import Codes, bytes_for, float_bits


class Violation(NamedTuple):
    """``||B'e||`` and ``||B'B - nI||_F``. Both are 0 for feasible codes."""

    balance: float
    orthogonality: float


def constraint_violation(codes: ArrayLike, *, n_bits: int | None = None) -> Violation:
    """Measure the paper's two violations. Random feasible codes score 0 too: report MAP beside it.

    Parameters
    ----------
    codes : array-like of shape (n, n_bits), or packed uint8
    n_bits : int or None, default=None
        The width of packed codes. It is needed if their last bit is never set, as padding is not.

    Returns
    -------
    named tuple of floats
        ``balance`` is ``||B'e||``, and ``orthogonality`` is ``||B'B - nI||_F``.

    Examples
    --------
    >>> constraint_violation([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    Violation(balance=0.0, orthogonality=0.0)
    """
    checked, width = _read(codes, n_bits)
    if len(checked) < width:  # BB' is then the smaller matrix, and has the norm of B'B.
        check_memory(
            4 * len(checked) * (width + 3 * len(checked)),
            f"{len(checked):,} codes of {width:,} bits",
            "Pass fewer.",
        )
        B = float_bits(checked.packed, width)
        squares = np.square(gram(B.T)).sum() - width * len(B) ** 2
        return Violation(float(np.linalg.norm(B.sum(axis=0, dtype=float))), float(squares**0.5))
    n, sums, products = _moments(checked, width)
    np.fill_diagonal(products, products.diagonal() - n)
    return Violation(float(np.linalg.norm(sums)), float(np.linalg.norm(products)))


def _read(codes: ArrayLike, n_bits: int | None) -> tuple[Codes, int]:
    check_integer("n_bits", n_bits, 1, also=[None])
    checked = Codes.read(codes, "codes", n_bytes=None if n_bits is None else bytes_for(n_bits))
    if len(checked) == 0:
        raise ValueError("codes must hold at least one code; got none.")
    width = checked.max_bits if n_bits is None else n_bits
    if n_bits is None and checked.can_have(width - 1):
        raise ValueError(
            "The last bit of these packed codes is never set, so it may be padding, which would "
            "count as a violation. Pass n_bits."
        )
    if not checked.can_have(width):
        raise ValueError(f"n_bits is {width}, but codes has {checked.describe(width)}.")
    return checked, int(width)


def bit_moments(codes: ArrayLike, n_bits: int | None) -> tuple[int, np.ndarray, np.ndarray]:
    """n, ``B'e`` and ``B'B``, exactly."""
    return _moments(*_read(codes, n_bits))


def _moments(checked: Codes, width: int) -> tuple[int, np.ndarray, np.ndarray]:
    check_memory(16 * width**2, f"The products of {width:,} bits", "Pass fewer bits at a time.")

    def moments(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        block = float_bits(checked.packed[rows], width)
        return block.sum(axis=0), block.T @ block

    sums, products = sum_blocks(moments, row_blocks(len(checked)))
    return len(checked), sums, products
