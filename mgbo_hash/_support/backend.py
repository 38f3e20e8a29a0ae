"""The choice between numpy and the compiled kernels, which give identical results."""

import importlib
import os
import threading
import warnings
from types import ModuleType

from mgbo_hash._support.checks import check_option

SETTING = "MGBO_HASH_BACKEND"
# A job that takes numpy fewer seconds than this brings no compile on by itself.
SMALL_JOB = 1e-3
# Larger jobs bring the compile on, once they add up to this many seconds.
WORTH_COMPILING = 0.1

_lock = threading.RLock()


class Kernels:
    """A module of kernels, which is imported, and so compiled, once that pays."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._seconds = 0.0
        self._was_tried = False
        self._module: ModuleType | None = None
        _ALL.append(self)

    def for_job(self, seconds: float, *, after: "Kernels | None" = None) -> ModuleType | None:
        """The module, or None for numpy, for a job that would take numpy about this long.

        Once the kernels of the step that it comes ``after`` are loaded, small jobs add up too.
        """
        setting = os.environ.get(SETTING) or "auto"
        if setting != "auto":
            check_option(SETTING, setting, ("auto", "numpy", "numba"))
        if setting == "numpy":
            return None
        if setting == "numba":
            seconds = WORTH_COMPILING
        elif after is not None and after._module is not None:
            seconds = max(seconds, SMALL_JOB)
        if self._was_tried or seconds < SMALL_JOB:
            return self._module
        self._seconds += seconds
        # If another thread is compiling, only a large job waits for it.
        if self._seconds >= WORTH_COMPILING and _lock.acquire(blocking=seconds >= WORTH_COMPILING):
            try:
                self._load()
            finally:
                _lock.release()
        return self._module

    def if_loaded(self) -> ModuleType | None:
        """The same for a part of a job that was announced before. Only "numba" makes it compile."""
        return self.for_job(0)

    def _load(self) -> None:
        if self._was_tried:
            return
        try:
            self._module = importlib.import_module(self._name)
        except Exception as error:  # A broken numba or LLVM can raise anything.
            is_absent = isinstance(error, ModuleNotFoundError) and error.name == "numba"
            if not is_absent:
                for kernels in _ALL:
                    kernels._was_tried = True
                warnings.warn(
                    f"numba failed, so search runs on numpy: {error!r}. If its import was "
                    "interrupted, restart Python.",
                    stacklevel=2,
                )
        self._was_tried = True


_ALL: list[Kernels] = []


def search_backend() -> str:
    """Which path searches take. It compiles the kernels now, so it also serves to warm up.

    They need the extra ``fast``. The environment variable ``MGBO_HASH_BACKEND=numpy`` turns them
    off. By default they are compiled when a job is large enough to gain by them.

    Returns
    -------
    "numba" or "numpy"
    """
    return "numba" if all(one.for_job(WORTH_COMPILING) for one in _ALL) else "numpy"


if hasattr(os, "register_at_fork"):  # A child must not inherit half of a compile.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
