"""What the kernels share: their compiling, and a bit count. Importing this imports numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

if numba.config.DISABLE_JIT:
    raise ModuleNotFoundError("NUMBA_DISABLE_JIT is set.", name="numba")


PACKAGE = Path(__file__).parents[1]
# All files whose code or constants can end up inside a kernel.
SOURCES = [
    Path(__file__),
    *sorted([*PACKAGE.glob("codes/*.py"), *PACKAGE.glob("neighbors/**/*.py")]),
    *PACKAGE.glob("quantization/scores.py"),
]
SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in SOURCES if path.is_file())
).hexdigest()[:12]


def array(dtype: Any, ndim: int, *, written: bool = False) -> Any:
    """The type of a contiguous array, which may be read-only unless it is written."""
    return types.Array(dtype, ndim, "C", readonly=not written)


def bundle(cls: type, *fields: Any) -> Any:
    """The type of a named tuple. numba converts none of its fields, so they must match exactly."""
    return types.BaseTuple.from_types(fields, cls)


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile now, for these types alone, a function that runs on our threads without the GIL."""

    def compiled(function: Callable[..., None]) -> Callable[..., None]:
        signature = types.void(*arguments)
        # numba watches only the function's own file, but it names the cache after the function.
        function.__qualname__ = f"{function.__name__}_{SOURCE_DIGEST}"
        try:
            return numba.njit(signature, nogil=True, cache=True)(function)
        except Exception:  # There is nowhere to keep a cache, or it is damaged.
            return numba.njit(signature, nogil=True)(function)

    return compiled


@intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    """The number of set bits in a word."""
    return types.int64(types.uint64), lambda _, builder, __, values: builder.ctpop(values[0])
