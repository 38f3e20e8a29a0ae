"""Keeping ``warnings.filters`` as it was, across calls of scikit-learn from several threads."""

import os
import threading
import warnings
from contextlib import ContextDecorator
from typing import Any


class _SteadyWarnings(ContextDecorator):
    """The first thread to enter notes the filters, and the last to leave puts them back.

    scikit-learn checks its input under ``warnings.catch_warnings``. Threads that overlap there
    restore each other's temporary filters, which then stay for good. Our own threads call a
    user's estimator, so this would happen even in a program that starts none.
    """

    def __init__(self) -> None:
        self._saved: tuple[Any, list[Any]] = [], []
        self._inside: list[int] = []  # The thread of each caller that has entered.
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._saved = warnings.filters, list(warnings.filters)
            self._inside.append(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside.remove(threading.get_ident())
            filters, entries = self._saved
            if not self._inside and (warnings.filters is not filters or filters != entries):
                filters[:] = entries
                warnings.filters = filters

    def forget_other_threads(self) -> None:
        """A forked child has only the thread that forked, and must not wait for another's lock."""
        self._lock = threading.Lock()
        own = threading.get_ident()
        self._inside = [thread for thread in self._inside if thread == own]


steady_warnings = _SteadyWarnings()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=steady_warnings.forget_other_threads)
