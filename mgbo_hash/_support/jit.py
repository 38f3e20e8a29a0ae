"""What the kernels share: compiling, and a few machine operations. Importing this imports numba."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

if numba.config.DISABLE_JIT:
    raise ModuleNotFoundError("NUMBA_DISABLE_JIT is set.", name="numba")


CACHE_LINE = 64
PACKAGE = Path(__file__).parents[1]
# All files whose code or constants can end up inside a kernel.
SOURCES = [
    Path(__file__),
    *sorted([*PACKAGE.glob("codes/**/*.py"), *PACKAGE.glob("neighbors/**/*.py")]),
    PACKAGE / "features/exact.py",
    PACKAGE / "features/frame.py",
]
SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in SOURCES if path.is_file())
).hexdigest()[:12]
# What an intrinsic returns: its signature, and the function that writes its LLVM code.
Intrinsic = tuple[object, Callable[..., object]]


def has_feature(name: str) -> bool:
    """Whether numba compiles for a processor with this feature. "generic" has none."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
    return f"+{name}" in features.split(",")


def array(dtype: types.Type, ndim: int, *, written: bool = False) -> Any:
    """The type of a contiguous array, which may be read-only unless it is written."""
    return types.Array(dtype, ndim, "C", readonly=not written)


def bundle(cls: type, *fields: types.Type) -> types.Type:
    """The type of a named tuple. numba converts none of its fields, so they must match exactly."""
    return types.BaseTuple.from_types(fields, cls)


def kernel(*arguments: types.Type) -> Callable[[Any], Any]:
    """Compile now, for these types alone, a function that runs on our threads without the GIL."""

    def compiled(function: Any) -> Any:
        # numba watches only the function's own file, but it names the cache after the function.
        function.__qualname__ = f"{function.__name__}_{SOURCE_DIGEST}"
        try:
            return numba.njit([arguments], nogil=True, cache=True)(function)
        except RuntimeError:  # No folder can hold the cache, as in a read-only install.
            return numba.njit([arguments], nogil=True)(function)

    return compiled


@numba.njit(nogil=True, inline="always")
def address(values: np.ndarray) -> np.intp:
    """Where an array begins in memory. The array must be an argument, or be used again later."""
    return np.intp(values.ctypes.data)


@intrinsic
def borrowed(typing_context: object, values: types.Type) -> Intrinsic:
    """A view of an array that a loop can pass to other functions at no cost.

    For an ordinary array, numba counts a reference at each call, by two atomic operations. This
    view has no owner to count. So the array must be an argument, or part of one: the caller keeps
    those alive.
    """

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        owner = builder.extract_value(arguments[0], 0)
        return builder.insert_value(arguments[0], owner.type(None), 0)

    return values(values), generate


def vector_at(
    builder: ir.IRBuilder, kind: ir.Type, start: ir.Value, place: ir.Value | None = None
) -> ir.Value:
    """In an intrinsic, load a value of an LLVM type: the one at an address, or a later one."""
    pointer = builder.inttoptr(start, kind.as_pointer())
    if place is not None:
        pointer = builder.gep(pointer, [place])
    return builder.load(pointer, align=1)


def splat(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    """In an intrinsic, the vector that has one value in all of its lanes."""
    vector = ir.VectorType(value.type, count)(ir.Undefined)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), count)(None))


@intrinsic
def lowest_bit(typing_context: object, word: types.Type) -> Intrinsic:
    """The place of the lowest set bit in a word that is not zero."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def count_bits(typing_context: object, word: types.Type) -> Intrinsic:
    """The number of set bits in a word."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ctpop(values[0])

    return types.int64(types.uint64), generate


def prefetch_line(builder: ir.IRBuilder, at_line: ir.Value) -> None:
    """In an intrinsic, ask for a cache line. That reads nothing, so any address is safe."""
    pointer = ir.IntType(8).as_pointer()
    number = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    options = [number(0), number(2), number(1)]  # To read; into the second level; of data.
    builder.call(function, [builder.inttoptr(at_line, pointer), *options])


@intrinsic
def prefetch(typing_context: object, start: types.Type, n_bytes: types.Type) -> Intrinsic:
    """Ask for some bytes to be brought into cache, by `prefetch_line`."""

    def generate(
        context: object, builder: ir.IRBuilder, signature: object, values: Sequence[ir.Value]
    ) -> None:
        start, n_bytes = values
        first = builder.and_(start, start.type(-CACHE_LINE))
        stop = builder.add(start, n_bytes)
        with cgutils.for_range_slice(builder, first, stop, start.type(CACHE_LINE)) as (line, _):
            prefetch_line(builder, line)

    return types.void(types.intp, types.intp), generate
