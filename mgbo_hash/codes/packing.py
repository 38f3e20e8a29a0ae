"""The two forms of binary codes: one bit a column, or packed into bytes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mgbo_hash._support import lazy
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.checks import check_integer
from mgbo_hash._support.containers import as_matrix, column_names, widen

FOREIGN = "For signed bytes, hex, bytes objects, integers or bit strings, use import_codes."
# A few packed codes may be small enough for all their bytes to be 0 or 1. Such bytes are taken for
# single bits only if this many of them are 1.
MIN_SINGLE_BITS = 24
# A row this wide has no such excuse, so one short code of single bits is noticed too.
WIDE_ROW = 16


def pack_codes(codes: ArrayLike) -> np.ndarray:
    """Pack codes eight bits to a byte, in the order of ``np.packbits``.

    Parameters
    ----------
    codes : array-like of shape (n, n_bits)
        Values of -1 and +1, or of 0 and 1. A uint8 array counts as packed already, and is copied;
        one that looks like single bits is refused.

    Returns
    -------
    uint8 ndarray of shape (n, ceil(n_bits / 8))
        The first bit is the highest of the first byte. Each row is padded with zeros.

    Examples
    --------
    >>> pack_codes([[1, -1, -1, -1, -1, -1, -1, 1, 1, -1]])
    array([[129, 128]], dtype=uint8)
    """
    return np.array(Codes.read(codes, "codes").packed, order="C")


def unpack_codes(packed: ArrayLike, n_bits: int) -> np.ndarray:
    """Undo `pack_codes`.

    Parameters
    ----------
    packed : uint8 ndarray of shape (n, ceil(n_bits / 8))
        Codes that have one bit a column are taken too.
    n_bits : int

    Returns
    -------
    int8 ndarray of shape (n, n_bits)
        Values of -1 and +1.

    Examples
    --------
    >>> unpack_codes(pack_codes([[1, 0, 1]]), 3)
    array([[ 1, -1,  1]], dtype=int8)
    """
    check_integer("n_bits", n_bits, 1)
    codes = Codes.read(packed, "packed", n_bytes=bytes_for(n_bits))
    if not codes.can_have(n_bits):
        raise ValueError(f"n_bits is {n_bits}, but packed has {codes.describe(n_bits)}.")
    return np.unpackbits(codes.packed, axis=1, count=n_bits).view(np.int8) * 2 - 1


@dataclass(frozen=True)
class Codes:
    """Checked codes in packed form. ``n_bits`` is None where they came packed."""

    packed: np.ndarray
    n_bits: int | None
    names: Sequence[Any] = ()  # The columns, if they came as a table.

    @classmethod
    def read(cls, codes: Any, name: str, *, n_bytes: int | None = None) -> "Codes":
        """Take codes in either form; ``name`` is for messages.

        ``n_bytes`` is the packed width, if that is known. It tells packed codes from single bits.
        """
        if type(codes) is np.ndarray and codes.dtype.kind in "biuf":
            array = codes  # The checks of other containers would be much of the time for one query.
            names = []
        elif sparse.issparse(codes):
            raise TypeError(f"{name} must be a dense array; got a sparse matrix.")
        elif lazy.is_lazy(codes):
            parts = [cls.read(batch, name, n_bytes=n_bytes) for _, batch in lazy.batches(codes)]
            return cls(np.concatenate([part.packed for part in parts]), parts[0].n_bits)
        else:
            codes = as_matrix(codes, name)
            array = widen(np.asarray(codes))
            names = column_names(codes)
        if array.ndim != 2 or array.shape[1] == 0:
            raise ValueError(
                f"{name} must be a 2-D array with one code a row; got shape {array.shape}. "
                f"A single code is {name}[None]. {FOREIGN}"
            )
        if array.dtype != np.uint8 or names:
            return cls(_pack(array, name), array.shape[1], names)
        if array.shape[1] != n_bytes and _looks_unpacked(array):
            raise ValueError(
                f"{name} is uint8, which means packed, but its values look like single bits. If "
                "they are, pass `codes == 1`. If they are packed, pass "
                "`np.unpackbits(codes, axis=1).astype(bool)`."
            )
        return cls(array, None)

    def __len__(self) -> int:
        return len(self.packed)

    @property
    def n_bytes(self) -> int:
        """The width of a packed code."""
        return self.packed.shape[1]

    @property
    def max_bits(self) -> int:
        """The number of bits, counting the padding if it is not known."""
        return self.n_bits or 8 * self.packed.shape[1]

    def can_have(self, n_bits: int) -> bool:
        """Whether these can be codes of ``n_bits`` bits."""
        if self.n_bits is not None:
            return self.n_bits == n_bits
        n_padding = self.max_bits - n_bits
        if not 0 < n_padding < 8:
            return n_padding == 0
        return not (self.packed[:, -1] & (2**n_padding - 1)).any()

    def describe(self, other_bits: int) -> str:
        """The width in words, for a message that sets it against another."""
        if self.n_bits is not None:
            return f"{self.n_bits} bits"
        text = f"{self.max_bits} bits ({self.packed.shape[1]} bytes, as uint8 means packed)"
        if 0 < self.max_bits - other_bits < 8:
            text += f", with bits set past the first {other_bits}"
        return text

    def words(self, *, copy: bool = False) -> np.ndarray:
        """The bits as a (n, n_words) array of the narrowest unsigned type that suits them."""
        n_bytes = self.packed.shape[1]
        size = 4 if n_bytes <= 4 else 8
        if n_bytes % size:
            padded = np.zeros((len(self), n_bytes + -n_bytes % size), np.uint8)
            padded[:, :n_bytes] = self.packed
        else:
            padded = np.array(self.packed, order="C", copy=copy or None)
        return np.require(padded.view(f"u{size}"), requirements="A")


def bytes_for(n_bits: int) -> int:
    """The width of a packed code of so many bits."""
    return -(-n_bits // 8)


def float_bits(packed: np.ndarray, n_bits: int) -> np.ndarray:
    """Packed codes as float32 -1 and +1."""
    return (np.unpackbits(packed, axis=1, count=n_bits).view(np.int8) * 2 - 1).astype(np.float32)


def check_bit_order(names: Sequence[Any], other_names: Sequence[Any]) -> None:
    """Refuse tables of codes that have the same columns in different orders."""
    if list(names) != list(other_names) and Counter(names) == Counter(other_names):
        raise ValueError("The codes have the same column names in different orders. Reorder them.")


def common_width(queries: Codes, database: Codes) -> int:
    """The number of bits in two sets of codes, which must agree."""
    check_bit_order(queries.names, database.names)
    n_bits = queries.n_bits or database.max_bits
    if not (queries.can_have(n_bits) and database.can_have(n_bits)):
        raise ValueError(
            f"The codes differ in width: the queries have {queries.describe(n_bits)} "
            f"and the database has {database.describe(n_bits)}."
        )
    return n_bits


def _looks_unpacked(packed: np.ndarray) -> bool:
    """Whether bytes are all 0 and 1, or all 1 and the 255 that a cast makes of -1."""
    width = packed.shape[1]
    if width == 1 or (packed[:8] + np.uint8(1) > 2).any():  # The first rows mostly settle it.
        return False
    is_on = packed == 1
    is_plain = (packed <= 1).all() or (is_on | (packed == 255)).all()
    n_on = np.count_nonzero(is_on)
    return bool(is_plain and (n_on >= MIN_SINGLE_BITS or (width >= WIDE_ROW and n_on > 1)))


def _pack(bits: np.ndarray, name: str) -> np.ndarray:
    allowed = f"{name} must hold only -1 and +1, or only 0 and 1, or be packed as uint8"
    if bits.dtype.kind not in "biufO":
        raise TypeError(f"{allowed}; got dtype {bits.dtype}. {FOREIGN}")
    packed = np.empty((len(bits), bytes_for(bits.shape[1])), np.uint8)
    # The value of a bit that is off is 0 or -1. In a signed type, the first such bit tells.
    off = 0 if bits.dtype.kind in "bu" else None
    for rows in row_blocks(len(bits)):
        block = bits[rows]
        if block.dtype == object and not all(map(_is_number, block.flat)):
            raise ValueError(f"{allowed}; got a missing value, or one that is no number. {FOREIGN}")
        on = block == 1
        if off is None and not on.all():
            off = 0 if block.flat[on.argmin()] == 0 else -1
        is_valid = on | (block == off)
        if not is_valid.all():
            stray = block.flat[is_valid.argmin()]
            found = "both -1 and 0" if stray in (-1, 0) else stray
            raise ValueError(f"{allowed}; got {found}. {_likely_cause(bits.dtype)}")
        packed[rows] = np.packbits(on, axis=1)
    return packed


def _is_number(value: object) -> bool:
    return isinstance(value, Real | np.bool_)


def _likely_cause(dtype: np.dtype) -> str:
    if dtype == np.uint8:
        return "A table has one bit a column: if these are packed bytes, pass it as an array."
    if dtype.kind == "f":
        return f"Vectors become codes through a hasher's transform. {FOREIGN}"
    return FOREIGN
