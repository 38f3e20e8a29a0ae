"""Codes in the forms that other tools hand over and take."""

import re
from collections import Counter
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.checks import check_integer, check_option
from mgbo_hash._support.containers import (
    as_list,
    as_matrix,
    column_names,
    is_missing,
    only_column,
    unmasked,
)
from mgbo_hash.codes.packing import Codes

# The least value of each form that is an array of bytes.
LEAST_BYTES = {"uint8": 0, "int8": -128, "offset": -128}
# What may not stand in each form that is text.
STRAY_DIGITS = {"hex": re.compile("[^0-9a-fA-F]"), "bits": re.compile("[^01]")}
FORMS = (*LEAST_BYTES, "bytes", "hex", "integer", "bits")
# To flip this bit turns a byte into that byte minus 128, as two's complement.
SIGN_BIT = np.uint8(128)
# Each byte with its bits in the other order.
REVERSED_BYTES = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little"))


def import_codes(
    values: Any, form: str, *, bitorder: str = "big", n_bits: int | None = None
) -> np.ndarray:
    """Read codes in another tool's form, which is never guessed.

    Parameters
    ----------
    values : array, sequence, or a pandas, polars or Arrow column, with one code a row
    form : {"uint8", "int8", "offset", "bytes", "hex", "integer", "bits"}
        A row is bytes in an array; those as two's complement; each of them minus 128; a bytes
        object; a hex string; one 64-bit integer, signed or not; or a string of 0 and 1.
    bitorder : {"big", "little"}, default="big"
        Whether the first of each eight bits is the highest of its byte, or the lowest.
    n_bits : int or None, default=None
        The length of the codes. Strings that are shorter get their leading zeros back. It is
        needed for an odd number of hex digits, and for hex it must be a multiple of 4.

    Returns
    -------
    uint8 ndarray of shape (n, n_bytes)
        Packed codes, as from `pack_codes`.

    Examples
    --------
    >>> import_codes(["80ff", "0001"], "hex").tolist()
    [[128, 255], [0, 1]]
    >>> import_codes([hex(0x0102)], "hex", n_bits=16).tolist()
    [[1, 2]]
    """
    _check_form(form, bitorder)
    check_integer("n_bits", n_bits, 1, also=[None])
    if form in LEAST_BYTES:
        packed = _read_byte_array(values, form)
    elif form == "integer":
        packed = _read_integers(_read_rows(values, form))
    elif form == "bytes":
        packed = _read_bytes(_read_rows(values, form))
    else:
        packed = _read_digits(_read_rows(values, form), form, bitorder, n_bits)
    packed = REVERSED_BYTES[packed] if bitorder == "little" else np.array(packed, order="C")
    codes = Codes(packed, None)
    if n_bits is not None and not codes.can_have(n_bits):
        raise ValueError(f"n_bits is {n_bits}, but values has {codes.describe(n_bits)}.")
    return packed


def export_codes(codes: ArrayLike, form: str, *, bitorder: str = "big") -> Any:
    """Write codes in another tool's form.

    Parameters
    ----------
    codes : array-like of shape (n, n_bits), or packed uint8
    form, bitorder : str
        As in `import_codes`. "integer" needs codes of 8 bytes. "bits" gives ``n_bits`` digits, or
        eight for each byte of packed codes.

    Returns
    -------
    ndarray or list
        A 2-D array for "uint8", "int8" and "offset"; an int64 array for "integer", signed as SQL's
        BIGINT is; and otherwise a list of bytes objects or strings.

    Examples
    --------
    >>> export_codes([[1, -1, -1, 1]], "bits"), export_codes([[1, -1, -1, 1]], "hex")
    (['1001'], ['90'])
    """
    _check_form(form, bitorder)
    checked = Codes.read(codes, "codes")
    packed = REVERSED_BYTES[checked.packed] if bitorder == "little" else checked.packed
    packed = np.array(packed, order="C")
    if form == "uint8":
        return packed
    if form == "int8":
        return packed.view(np.int8)
    if form == "offset":
        return (packed ^ SIGN_BIT).view(np.int8)
    if form == "integer":
        if packed.shape[1] != 8:
            raise ValueError(
                f"The form 'integer' holds 64 bits, and codes has {checked.max_bits}. "
                "Use 'bytes' or 'hex', or pad shorter codes to 64 bits."
            )
        return packed.view(">i8").ravel().astype(np.int64)
    if form == "bits":
        _check_whole_bytes(checked.max_bits, bitorder)
        digits = np.unpackbits(packed, axis=1, count=checked.max_bits) + np.uint8(ord("0"))
        return [row.tobytes().decode() for row in digits]
    return [row.tobytes().hex() if form == "hex" else row.tobytes() for row in packed]


def _check_form(form: object, bitorder: object) -> None:
    check_option("form", form, FORMS)
    check_option("bitorder", bitorder, ("big", "little"))


def _check_whole_bytes(n_bits: int, bitorder: str) -> None:
    if bitorder == "little" and n_bits % 8:
        raise ValueError(f"bitorder='little' needs a width of whole bytes; got {n_bits} bits.")


def _read_byte_array(values: Any, form: str) -> np.ndarray:
    array = np.asarray(as_matrix(unmasked(values), "values"))
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "iufO":
        raise ValueError(
            f"The form {form!r} is a 2-D array of integers with one code a row; "
            f"got shape {array.shape} and dtype {array.dtype}."
        )
    numbers = array
    least = LEAST_BYTES[form]
    if array.dtype == object:
        as_number = np.frompyfunc(lambda one: one if isinstance(one, Real) else np.nan, 1, 1)
        numbers = as_number(array).astype(np.float64)
    is_valid = (numbers >= least) & (numbers <= least + 255)
    if numbers.dtype.kind == "f":
        is_valid &= numbers == np.rint(numbers)
    if not is_valid.all():
        row = is_valid.argmin() // array.shape[1]
        stray = array.flat[is_valid.argmin()]
        raise ValueError(
            f"Row {row} of values holds {'a missing value' if is_missing(stray) else stray}, but "
            f"the form {form!r} has whole numbers in the range {least} to {least + 255}."
        )
    packed = numbers.astype(np.int8 if least else np.uint8, copy=False).view(np.uint8)
    return packed ^ SIGN_BIT if form == "offset" else packed


def _read_rows(values: Any, form: str) -> Sequence[Any]:
    """One Python object for each code, and never by way of floats or of numpy's padded strings."""
    values = unmasked(only_column(values))
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    is_single = isinstance(values, str | bytes | bytearray | memoryview) or not np.iterable(values)
    if is_single or column_names(values) or getattr(values, "ndim", 1) != 1:
        raise ValueError(
            f"The form {form!r} takes a sequence or one column, with one code a row; "
            f"got {type(values).__name__}{getattr(values, 'shape', '')}."
        )
    if form == "bytes" and isinstance(values, np.ndarray) and values.dtype.kind == "S":
        values = values.view(f"V{values.itemsize}")  # Or trailing zeros would be dropped.
    rows = as_list(values)
    for number, row in enumerate(rows):
        if not np.iterable(row) and is_missing(row):
            raise ValueError(f"Row {number} of values is missing ({row}).")
    if not rows and form != "integer":
        raise ValueError("values holds no codes, so their width is unknown.")
    return rows


def _read_integers(rows: Sequence[Any]) -> np.ndarray:
    for number, row in enumerate(rows):
        if isinstance(row, bool) or not isinstance(row, Integral):
            raise ValueError(
                f"Row {number} of values is {row!r}, which is no integer. A float cannot hold 64 "
                "bits, so read the column as integers."
            )
        if not -(2**63) <= int(row) < 2**64:
            raise ValueError(f"Row {number} of values is {row}, out of the range of 64 bits.")
    return np.array([int(row) % 2**64 for row in rows], ">u8").view(np.uint8).reshape(-1, 8)


def _read_bytes(rows: Sequence[Any], unit: str = "bytes") -> np.ndarray:
    for number, row in enumerate(rows):
        if not isinstance(row, bytes | bytearray | memoryview):
            raise ValueError(f"Row {number} of values must be bytes; got {type(row).__name__}.")
    rows = [bytes(row) for row in rows]
    ((usual, _),) = Counter(map(len, rows)).most_common(1)
    for number, row in enumerate(rows):
        if len(row) != usual:
            raise ValueError(
                f"values is ragged: row {number} has {len(row)} {unit}, where others have {usual}."
            )
    if usual == 0:
        raise ValueError("Row 0 of values is empty.")
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), usual)


def _read_digits(rows: Sequence[Any], form: str, bitorder: str, n_bits: int | None) -> np.ndarray:
    bits_per_digit = 4 if form == "hex" else 1
    n_digits, n_spare_bits = divmod(n_bits or 0, bits_per_digit)
    if n_spare_bits:
        raise ValueError(f"For the form 'hex', n_bits must be a multiple of 4; got {n_bits}.")
    texts = []
    for number, row in enumerate(rows):
        text = row.decode("latin-1") if isinstance(row, bytes) else row
        if not isinstance(text, str):
            raise ValueError(f"Row {number} of values must be a string; got {type(row).__name__}.")
        if form == "hex" and text[:2] in ("0x", "0X", "\\x"):  # Python's and PostgreSQL's prefixes.
            text = text[2:]
        if stray := STRAY_DIGITS[form].search(text):
            raise ValueError(f"Row {number} of values holds {stray[0]!r}, no digit of {form!r}.")
        if n_bits is not None and not 0 < len(text) <= n_digits:
            raise ValueError(
                f"Row {number} of values has {len(text)} digits, and n_bits={n_bits} allows from 1 "
                f"to {n_digits}."
            )
        texts.append(text.lower().zfill(n_digits).encode())
    digits = _read_bytes(texts, "digits")
    if form == "hex" and n_bits is None and digits.shape[1] % 2:
        raise ValueError(
            f"values has codes of {digits.shape[1]} hex digits, which is ambiguous: they may have "
            "lost a leading zero, as they do through hex(). Pass their length as n_bits."
        )
    is_letter = digits >= ord("a")
    digits = digits - np.where(is_letter, ord("a") - 10, ord("0")).astype(np.uint8)
    _check_whole_bytes(digits.shape[1] * bits_per_digit, bitorder)
    if form == "bits":
        return np.packbits(digits, axis=1)
    digits = np.pad(digits, [(0, 0), (0, digits.shape[1] % 2)])
    return digits[:, ::2] << 4 | digits[:, 1::2]
