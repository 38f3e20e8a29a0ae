"""The base of all estimators and indexes: a fit changes all or nothing, and pickles are records."""

from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

FORMAT_VERSION = 5


def is_fitted_name(name: str) -> bool:
    """Whether an attribute is made by a fit, by scikit-learn's convention."""
    return name.endswith("_")


class FittedModel(BaseEstimator):
    """An estimator that users keep with `save`, joblib, pickle or skops."""

    format_version_: int

    def _draft(self) -> Self:
        """An unfitted twin for a fit to work on, without numpy's integers, which can overflow."""
        draft = object.__new__(type(self))
        for name, value in self._settings().items():
            setattr(draft, name, int(value) if isinstance(value, np.integer) else value)
        return draft

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not is_fitted_name(name)}

    def _replace_fitted(self, **state: Any) -> None:
        """Swap all fitted attributes at once, so that no failure can leave half of two models."""
        fitted = {name: value for name, value in state.items() if is_fitted_name(name)}
        self.__dict__ = self._settings() | fitted | {"format_version_": FORMAT_VERSION}

    def __copy__(self) -> Self:
        """A snapshot, in constant time. A later fit or write of either does not reach the other."""
        snapshot = object.__new__(type(self))
        snapshot.__dict__ = vars(self).copy()
        return snapshot

    def __sizeof__(self) -> int:
        """With the arrays that it holds, so that ``sys.getsizeof`` and Dask see its real size."""
        return super().__sizeof__() + _array_bytes(self)

    # The record knows the parts of every model, so it can be imported only after all of them.

    def __getstate__(self) -> dict[str, Any]:
        from mgbo_hash.storage.record import to_record

        return to_record(self)

    def __setstate__(self, record: dict[str, Any]) -> None:
        from mgbo_hash.storage.record import restore

        restore(self, record)


def _array_bytes(root: Any) -> int:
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


def _parts(value: object) -> Iterable[Any]:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, type | FunctionType | ModuleType):
        return ()
    return list(getattr(value, "__dict__", {}).values())
