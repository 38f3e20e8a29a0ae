"""A file in the safetensors layout: a length, a JSON header, and raw arrays, with two checksums.

The safetensors library would copy each array into private memory, where a memory map shares it.
"""

import json
import math
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mgbo_hash._support.blocks import row_blocks

DTYPES = {
    "BOOL": np.dtype(bool),
    **{f"U{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"I{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"F{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
# The header's length comes first, in this many bytes.
LENGTH_BYTES = 8
# The limit of the safetensors library.
MAX_HEADER_BYTES = 100_000_000
# The arrays begin on a cache line.
ALIGNMENT = 64
# This much of an array is read at a time, and is still in cache for its checksum.
READ_BYTES = 2**19
# The header's checksum is that of the header with this in its place.
BLANK_CHECKSUM = "-" * 8

Header = dict[str, Any]


def write_file(path: Path, arrays: dict[str, np.ndarray], metadata: dict[str, str]) -> None:
    """Write contiguous arrays of the `DTYPES`. The old file stays until the new one is whole."""
    # The layout allows no gaps. In this order, each array begins at a multiple of its item size.
    names = sorted(arrays, key=lambda name: -math.gcd(arrays[name].nbytes, ALIGNMENT))
    header = _header({name: arrays[name] for name in names}, metadata)
    with _replacing(path) as file:
        file.write(len(header).to_bytes(LENGTH_BYTES, "little"))
        file.write(header)
        for name in names:
            file.write(_bytes_of(arrays[name]).data)


def _header(arrays: dict[str, np.ndarray], metadata: dict[str, str]) -> bytes:
    entries = {}
    offset = 0
    checksum = 0
    for name, array in arrays.items():
        entries[name] = {
            "dtype": DTYPE_NAMES[array.dtype],
            "shape": array.shape,
            "data_offsets": [offset, offset + array.nbytes],
        }
        offset += array.nbytes
        checksum = zlib.crc32(_bytes_of(array).data, checksum)

    checksums = {"header_crc32": BLANK_CHECKSUM, "data_crc32": f"{checksum:08x}"}
    text = json.dumps({"__metadata__": checksums | metadata, **entries}).encode()
    text += b" " * (-(LENGTH_BYTES + len(text)) % ALIGNMENT)
    if len(text) > MAX_HEADER_BYTES:
        raise ValueError("This model has too many names of classes or columns. Use joblib.")
    return text.replace(BLANK_CHECKSUM.encode(), b"%08x" % zlib.crc32(text), 1)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of the old one once it is safely on disk."""
    target = path.resolve()  # A symbolic link stays one.
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a regular file; {str(path)!r} is something else.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":  # There, the rename itself is on disk only once its folder is.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_header(file: BinaryIO) -> bytes:
    """The text of the header, which may be anything."""
    length = int.from_bytes(file.read(LENGTH_BYTES), "little")
    if length > min(MAX_HEADER_BYTES, os.fstat(file.fileno()).st_size - LENGTH_BYTES):
        raise ValueError("it does not begin with a whole header")
    return file.read(length)


def read_arrays(file: BinaryIO, text: bytes, *, mmap: bool) -> dict[str, np.ndarray]:
    """The arrays that follow this header. All sizes are checked before any array is read."""
    entries = json.loads(text)
    metadata = entries.pop("__metadata__")
    checksum = metadata["header_crc32"]
    blanked = text.replace(checksum.encode(), BLANK_CHECKSUM.encode(), 1)
    if f"{zlib.crc32(blanked):08x}" != checksum:
        raise ValueError("its header does not match its checksum")
    start = file.tell()
    _check_sizes(entries, os.fstat(file.fileno()).st_size - start)

    if mmap:
        data = np.asarray(np.memmap(file, np.uint8, "r"))[start:]
        return {
            name: np.ndarray(one["shape"], DTYPES[one["dtype"]], data, one["data_offsets"][0])
            for name, one in entries.items()
        }

    arrays = {name: np.empty(one["shape"], DTYPES[one["dtype"]]) for name, one in entries.items()}
    found = 0
    for data in map(_bytes_of, arrays.values()):
        for part in row_blocks(len(data), READ_BYTES):
            file.readinto(data[part].data)  # type: ignore[attr-defined]
            found = zlib.crc32(data[part].data, found)
    if f"{found:08x}" != metadata["data_crc32"]:
        raise ValueError("its arrays do not match their checksum")
    return arrays


def _check_sizes(entries: Header, n_bytes: int) -> None:
    """The arrays must lie end to end, and fill the rest of the file."""
    offset = 0
    for name, entry in entries.items():
        size = math.prod(entry["shape"]) * DTYPES[entry["dtype"]].itemsize
        if min(entry["shape"], default=0) < 0 or entry["data_offsets"] != [offset, offset + size]:
            raise ValueError(f"the shape of {name!r} does not match its place")
        offset += size
    if offset != n_bytes:
        raise ValueError(f"its arrays should take {offset:,} bytes, and it has {n_bytes:,}")


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
