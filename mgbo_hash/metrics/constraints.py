"""How far codes are from balanced and uncorrelated."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash._support.checks import check_integer
from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import Codes, float_bits


@stored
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
        The width of packed codes. Without it, their padding counts as constant bits.

    Returns
    -------
    named tuple of floats
        ``balance`` is ``||B'e||``, and ``orthogonality`` is ``||B'B - nI||_F``.

    Examples
    --------
    >>> constraint_violation([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    Violation(balance=0.0, orthogonality=0.0)
    """
    n, sums, gram = bit_moments(codes, n_bits)
    np.fill_diagonal(gram, gram.diagonal() - n)
    return Violation(float(np.linalg.norm(sums)), float(np.linalg.norm(gram)))


def bit_moments(codes: ArrayLike, n_bits: int | None) -> tuple[int, np.ndarray, np.ndarray]:
    """n, ``B'e`` and ``B'B``, exactly."""
    checked = Codes.read(codes, "codes")
    if len(checked) == 0:
        raise ValueError("codes must hold at least one code; got none.")
    width = checked.max_bits if n_bits is None else n_bits
    check_integer("n_bits", width, 1)
    if not checked.can_have(width):
        raise ValueError(f"n_bits is {width}, but codes has {checked.describe(width)}.")

    def moments(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        block = float_bits(checked.packed[rows], width)
        return block.sum(axis=0), block.T @ block

    sums, gram = sum_blocks(moments, row_blocks(len(checked)))
    return len(checked), sums, gram
