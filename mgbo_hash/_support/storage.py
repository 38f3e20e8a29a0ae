"""Stored models: the names of their classes, the version of their format, and how they load.

The stored names and attributes of all that a fitted model holds are that format. To change one,
raise ``FORMAT_VERSION`` and convert older states in ``__setstate__``.
"""

import inspect
import sys
from dataclasses import fields
from types import ModuleType
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from mgbo_hash._support.sizes import array_bytes

FORMAT_VERSION = 4

# The module under which pickle and skops know each class that a model can hold. Users list these
# names as trusted, so they never change, wherever the class's file goes.
STORED_MODULES = {
    "AnchorHash": "mgbo_hash.estimators.hash_functions",
    "BinaryOrthogonalHashing": "mgbo_hash.estimators.orthogonal",
    "CellRanker": "mgbo_hash.quantization.cells",
    "CoarseQuantizer": "mgbo_hash.quantization.cells",
    "CompressedNeighbors": "mgbo_hash.estimators.compressed",
    "Decoder": "mgbo_hash.decoding.decoder",
    "EstimatorHash": "mgbo_hash.estimators.hash_functions",
    "Frame": "mgbo_hash.decoding.decoder",
    "HammingNeighbors": "mgbo_hash.hamming.neighbors",
    "LinearHash": "mgbo_hash.estimators.hash_functions",
    "LinkHash": "mgbo_hash.encoders.stored.links",
    "NeighborsTransformer": "mgbo_hash.neighbors.transformer",
    "PursuitHash": "mgbo_hash.encoders.pursuit",
    "Ranker": "mgbo_hash.decoding.ranker",
    "RBFHash": "mgbo_hash.estimators.hash_functions",
    "ReconstructiveHashing": "mgbo_hash.estimators.reconstructive",
    "Reduction": "mgbo_hash.estimators.reduction",
    "RetrievalScorer": "mgbo_hash.metrics.scorers",
    "Scaler": "mgbo_hash.estimators.scaling",
    "SpectralHashing": "mgbo_hash.estimators.spectral",
    "SupervisedDiscreteHashing": "mgbo_hash.estimators.supervised",
    "Violation": "mgbo_hash.metrics.constraints",
}

Class = TypeVar("Class", bound=type)


def stored(cls: Class) -> Class:
    """Give a class its stored name, and make that name lead to it."""
    name = STORED_MODULES[cls.__name__]
    if name != cls.__module__:
        setattr(_module(name, sys.modules[cls.__module__]), cls.__name__, cls)
        cls.__module__ = name
    base: Any = cls
    get_state = base.__getstate__
    base.__getstate__ = lambda self: _unmapped(get_state(self))
    return cls


def _unmapped(state: Any) -> Any:
    """A state with its memory maps as plain arrays. skops would write one that it cannot read."""
    if type(state) is dict:
        return {name: _unmapped(value) for name, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_unmapped, state))
    return np.asarray(state) if isinstance(state, np.memmap) else state


def _module(name: str, stand_in: ModuleType) -> ModuleType:
    """The module of this name. Where no file has it, the stand-in is registered under it."""
    if name not in sys.modules:
        package, _, last = name.rpartition(".")
        setattr(_module(package, ModuleType(package)), last, stand_in)
    return sys.modules.setdefault(name, stand_in)


class Cached:
    """A stored dataclass whose cached properties are not stored."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class StoredModel(BaseEstimator):
    """An estimator that users keep with joblib, pickle or skops."""

    format_version_: int

    def _draft(self) -> Self:
        """An unfitted twin for a fit to work on, without numpy's integers, which can overflow."""
        draft = object.__new__(type(self))
        for name, value in self._settings().items():
            setattr(draft, name, int(value) if isinstance(value, np.integer) else value)
        return draft

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_")}

    def _replace_fitted(self, **state: Any) -> None:
        """Swap all fitted attributes at once, so that no failure can leave half of two models."""
        fitted = {name: value for name, value in state.items() if name.endswith("_")}
        self.__dict__ = self._settings() | fitted | {"format_version_": FORMAT_VERSION}

    def __sizeof__(self) -> int:
        """With the arrays that it holds, so that ``sys.getsizeof`` and Dask see its real size."""
        return super().__sizeof__() + array_bytes(self)

    def _check_format(self, state: dict[str, Any]) -> None:
        version = state.get("format_version_", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, which is "
                f"newer than version {FORMAT_VERSION} that this release reads. Upgrade mgbo-hash."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._check_format(state)
        # A model stored before a parameter existed gets its default.
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
        super().__setstate__(defaults | state)
