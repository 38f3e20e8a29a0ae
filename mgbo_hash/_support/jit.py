"""What the kernels share: their compiling, a bit count and a heap. Importing this imports numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

if numba.config.DISABLE_JIT:
    raise ModuleNotFoundError("NUMBA_DISABLE_JIT is set.", name="numba")


def array(dtype: Any, ndim: int, *, written: bool = False) -> Any:
    """The type of a contiguous array, which may be read-only unless it is written."""
    return types.Array(dtype, ndim, "C", readonly=not written)


# The types of a `Best`: the heaps that `replace_worst` writes.
BEST = array(types.float64, 2, written=True), array(types.int64, 2, written=True)


def kernel(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile now, for these types alone, a function that runs on our threads without the GIL."""

    def compiled(function: Callable[..., None]) -> Callable[..., None]:
        signature = types.void(*arguments)
        try:
            return numba.njit(signature, nogil=True, cache=True)(function)
        except Exception:  # There is nowhere to keep a cache, or it is damaged.
            return numba.njit(signature, nogil=True)(function)

    return compiled


@intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    """The number of set bits in a word."""
    return types.int64(types.uint64), lambda _, builder, __, values: builder.ctpop(values[0])


@numba.njit(nogil=True)
def replace_worst(keys: np.ndarray, rows: np.ndarray, query: int, key: float, row: int) -> None:
    """Put a row in place of the top of a query's heap: its greatest key, and of those the last."""
    place, size = 0, keys.shape[1]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size:
            left, right = keys[query, child], keys[query, child + 1]
            is_later = rows[query, child + 1] > rows[query, child]
            child += int((right > left) | ((right == left) & is_later))
        if keys[query, child] <= key:  # The new row is the last so far, so it tops its ties.
            break
        keys[query, place], rows[query, place] = keys[query, child], rows[query, child]
        place = child
    keys[query, place], rows[query, place] = key, row
