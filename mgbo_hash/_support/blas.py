"""Holding BLAS to one thread, so that its threads change no result and do not compete with ours."""

import inspect
import os
import threading
import time
from collections.abc import Callable
from contextlib import ContextDecorator
from functools import cache, lru_cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController


@cache
def thread_pools(user_api: str) -> ThreadpoolController:
    """The loaded "blas" or "openmp" libraries. Finding them takes milliseconds, hence the cache."""
    return ThreadpoolController().select(user_api=user_api)


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread, so that the threads that it had can be ours.

    Most libraries have one limit for the whole process: the first caller to enter sets it, and the
    last to leave restores it. Those built on OpenMP have a limit for each thread, which each caller
    sets and restores for itself.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._found: dict[int, list[int]] = {}  # By thread, the limits when it first entered.
        self._callers: dict[int, list[object]] = {}  # By thread, the frames that have entered.
        self._original: list[int] = []
        self._is_serial = True
        self._n_threads: int | None = None

    def __enter__(self) -> "_SerialBlas":
        own = threading.get_ident()
        try:
            self._callers.setdefault(own, []).append(_caller())
            if own not in self._found:
                libraries = thread_pools("blas").lib_controllers
                with self._lock:
                    found = [library.num_threads or 1 for library in libraries]
                    if not self._found:
                        self._original = found
                        self._n_threads = None
                    self._found[own] = found
                    self._is_serial = all([_set_limit(library, 1) for library in libraries])
        except BaseException:
            self._leave(_caller())
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._leave(_caller())
        except KeyboardInterrupt:
            self._leave(_caller())
            raise

    def _leave(self, caller: object) -> None:
        """Forget a caller, and any inner ones whose own leaving was interrupted."""
        own = threading.get_ident()
        callers = self._callers.get(own, [])
        while caller in callers:
            callers.pop()
        if not callers and own in self._found:
            with self._lock:
                self._restore(self._found[own], is_last=len(self._found) == 1)
                del self._found[own]
                self._callers.pop(own, None)

    def n_threads(self) -> int:
        """From inside, the threads to use: what BLAS had, within the process's quota of cores."""
        if not self._is_serial:
            return 1
        if self._n_threads is None:
            self._n_threads = min(
                _recent_cpu_count(joblib.cpu_count, int(time.monotonic())),
                *(self._original or _limits_by_environment()),
            )
        return self._n_threads

    def _restore(self, found: list[int], *, is_last: bool) -> None:
        libraries = thread_pools("blas").lib_controllers
        for library, own, original in zip(libraries, found, self._original, strict=True):
            if is_last:
                _set_limit(library, max(own, original))
            elif (
                library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
            ):
                _set_limit(library, own)

    def survive_forks(self) -> None:
        """Keep a fork from copying a change half made, or the claims of threads that it leaves."""

        def in_child() -> None:
            self._lock = threading.RLock()
            for other in self._found.keys() - {threading.get_ident()}:
                self._callers.pop(other, None)
                del self._found[other]
                if not self._found:
                    self._restore(self._original, is_last=True)

        os.register_at_fork(
            before=lambda: self._lock.acquire(),
            after_in_parent=lambda: self._lock.release(),
            after_in_child=in_child,
        )


def _caller() -> object:
    """The frame of the ``with`` statement."""
    # A variable for this frame would make a cycle, and keep all callers' arrays alive.
    return inspect.currentframe().f_back.f_back  # type: ignore[union-attr]


@lru_cache(maxsize=1)
def _recent_cpu_count(count: Callable[[], int], second: int) -> int:
    """Counting reads the container's files, which would be a tenth of a quick search."""
    return count()


def _limits_by_environment() -> list[int]:
    """What stands in for the limit of a BLAS that threadpoolctl cannot see, such as Accelerate."""
    values = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    return [max(int(value), 1) for value in values if value.isdigit()] or [joblib.cpu_count()]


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
if hasattr(os, "register_at_fork"):
    serial_blas.survive_forks()
