"""Holding BLAS to one thread, so that its threads change no result and do not compete with ours."""

import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def thread_pools(user_api: str) -> ThreadpoolController:
    """The loaded "blas" or "openmp" libraries. Finding them takes milliseconds, hence the cache."""
    return ThreadpoolController().select(user_api=user_api)


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread, and yields the number of threads that it had.

    Most libraries have one limit for the whole process: the first caller to enter sets it, and the
    last to leave restores it. Those built on OpenMP have a limit for each thread, which each caller
    sets and restores for itself.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._found: dict[int, list[list[int]]] = {}  # By thread, the limits at each entry.
        self._original: list[int] = []

    def __enter__(self) -> int:
        libraries = thread_pools("blas").lib_controllers
        with self._lock:
            found = [library.num_threads or 1 for library in libraries]
            if not self._found:
                self._original = found
            self._found.setdefault(threading.get_ident(), []).append(found)
            is_serial = [_set_limit(library, 1) for library in libraries]
            return min(self._original, default=1) if all(is_serial) else 1

    def __exit__(self, *exception: object) -> None:
        libraries = thread_pools("blas").lib_controllers
        with self._lock:
            entries = self._found[threading.get_ident()]
            found = entries.pop()
            if not entries:
                del self._found[threading.get_ident()]
            for library, own, original in zip(libraries, found, self._original, strict=True):
                if not self._found:
                    _set_limit(library, max(own, original))
                elif (
                    library.internal_api == "mkl"
                    or getattr(library, "threading_layer", "") == "openmp"
                ):
                    _set_limit(library, own)


def _set_limit(library: Any, limit: int) -> bool:
    """Set a limit, and say whether it holds: it does not while another thread has set one."""
    if (library.num_threads or 1) == limit:
        return True
    library.set_num_threads(limit)
    # Recent threadpoolctl reserves OpenBLAS for this thread, but another may be the last to leave.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()
    return library.num_threads == limit


serial_blas = _SerialBlas()
