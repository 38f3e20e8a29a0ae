"""The memory that a model takes, for schedulers such as Dask's that decide by it."""

from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np


def array_bytes(root: Any) -> int:
    """The bytes of all arrays that an object holds, however deeply. Shared memory counts once."""
    total = 0
    seen = set()
    waiting = [root]
    while waiting:
        value = waiting.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if not isinstance(value, np.ndarray):
            waiting.extend(_parts(value))
        elif isinstance(value.base, np.ndarray):
            waiting.append(value.base)
        else:
            total += value.nbytes
    return total


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, type | FunctionType | ModuleType):
        return ()
    return list(getattr(value, "__dict__", {}).values())
