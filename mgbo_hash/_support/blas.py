"""Holding BLAS to one thread, so that its threads change no result and do not compete with ours."""

import os
import threading
import time
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def serial_blas(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Make a function run with BLAS held to one thread. Such calls may be nested.

    It is no context manager, because Ctrl-C can land between a ``with`` and its clean-up.
    """

    @wraps(function)
    def held(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        thread = threading.get_ident()
        if thread in _limits.found_by_thread:
            return function(*args, **kwargs)
        try:
            _limits.hold(thread)
            return function(*args, **kwargs)
        finally:
            try:
                _limits.release(thread)
            except BaseException:  # Ctrl-C can land in the release too.
                _limits.release(thread)
                raise

    return held


def with_users_threads(work: Callable[[], Output]) -> Output:
    """Within `serial_blas`, run a user's code on the BLAS threads that the user had allowed."""
    thread = threading.get_ident()
    try:
        _limits.release(thread)
        return work()
    finally:
        _limits.hold(thread)


@serial_blas
def n_threads() -> int:
    """The threads that we may use: those that BLAS had, within the process's quota of cores."""
    of_blas = _limits.original or _limits_by_environment()
    return min(_recent_cpu_count(joblib.cpu_count, int(time.monotonic())), *of_blas)


@cache
def thread_pools(user_api: str) -> ThreadpoolController:
    """The loaded "blas" or "openmp" libraries. Finding them takes milliseconds, hence the cache."""
    return ThreadpoolController().select(user_api=user_api)


class _Limits:
    """The thread limits of the BLAS libraries, as they were before we lowered them.

    Most libraries have one limit for the whole process: the first thread to hold it sets it, and
    the last to release it restores it. Those built on OpenMP have a limit for each thread, which
    each thread sets and restores for itself.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.original: list[int] = []
        self.found_by_thread: dict[int, list[int]] = {}

    def hold(self, thread: int) -> None:
        libraries = thread_pools("blas").lib_controllers
        with self.lock:
            found = [library.num_threads or 1 for library in libraries]
            if not self.found_by_thread:
                self.original = found
            self.found_by_thread[thread] = found
            for library in libraries:
                _set_limit(library, 1)

    def release(self, thread: int) -> None:
        """The hold is forgotten last, so that a release which is cut short can be run again."""
        with self.lock:
            found = self.found_by_thread.get(thread)
            if found is None:
                return
            libraries = thread_pools("blas").lib_controllers
            for library, own, original in zip(libraries, found, self.original, strict=True):
                if len(self.found_by_thread) == 1:
                    _set_limit(library, max(own, original))
                elif _has_a_limit_for_each_thread(library):
                    _set_limit(library, own)
            del self.found_by_thread[thread]

    def after_fork(self) -> None:
        """A child has only the thread that forked, so the others' holds end."""
        self.lock = threading.RLock()
        for thread in self.found_by_thread.keys() - {threading.get_ident()}:
            self.release(thread)


def _has_a_limit_for_each_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_limit(library: Any, limit: int) -> None:
    if (library.num_threads or 1) == limit:
        return
    if not hasattr(library, "clear_controlling_thread"):
        library.set_num_threads(limit)
        return
    # From threadpoolctl 3.8, only the first thread to set OpenBLAS's limit may change it. Here any
    # thread must be able to, and the one that restores it may be another.
    library.clear_controlling_thread(force=True)
    library.set_num_threads(limit)
    library.clear_controlling_thread()


@lru_cache(maxsize=1)
def _recent_cpu_count(count: Callable[[], int], second: int) -> int:
    """Counting reads the container's files, which would be a tenth of a quick search."""
    return count()


def _limits_by_environment() -> list[int]:
    """What stands in for the limit of a BLAS that threadpoolctl cannot see, such as Accelerate."""
    values = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    return [max(int(value), 1) for value in values if value.isdigit()] or [joblib.cpu_count()]


_limits = _Limits()
if hasattr(os, "register_at_fork"):  # The lock keeps a fork from copying a change half made.
    os.register_at_fork(
        before=lambda: _limits.lock.acquire(),
        after_in_parent=lambda: _limits.lock.release(),
        after_in_child=_limits.after_fork,
    )
