"""Checks of arguments, with errors that name the argument and what is allowed."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, check_scalar

from mgbo_hash._support.aliases import Seed

# Far above real use, and well below the 24 GB or so at which a workstation starts to swap.
MAX_ARRAY_BYTES = 16 * 2**30
# A warning points past these, at the user's own line.
INNER_PACKAGES = ("mgbo_hash", "sklearn", "contextlib")


def check_integer(
    name: str, value: object, low: int, high: int | None = None, *, also: Collection[object] = ()
) -> None:
    """Require an integer from ``low`` to ``high``, or one of the special values in ``also``."""
    if type(value) is int and low <= value and high is None:
        return  # The full checks would be a tenth of the time for one query.
    if isinstance(value, str | None) and value in also:
        return
    if isinstance(value, str) and also:
        others = " or ".join(map(repr, also))
        raise ValueError(f"{name} must be an integer or {others}; got {value!r}.")
    _check_not_a_flag(name, value)
    check_scalar(value, name, Integral, min_val=low, max_val=high)


def check_radius(name: str, value: object) -> None:
    """Require a whole number of bits, where scikit-learn's Hamming metric would have a fraction."""
    try:
        check_integer(name, value, 0)
    except TypeError as error:
        raise TypeError(f"{error} A radius counts bits.") from None


def check_real(name: str, value: Any, *, allow_zero: bool) -> None:
    """Require a finite number that is positive, or zero where that is allowed."""
    _check_not_a_flag(name, value)
    check_scalar(
        value, name, Real, min_val=0, include_boundaries="left" if allow_zero else "neither"
    )
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value!r}.")


def _check_not_a_flag(name: str, value: object) -> None:
    """To `check_scalar`, True is the number 1."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be a number; got {value!r}.")


def check_option(name: str, value: object, options: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_verbose(value: object) -> None:
    """Require a flag, or an integer: scikit-learn's users also write ``verbose=1``."""
    if not isinstance(value, Integral):
        check_flag("verbose", value)


def check_memory(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse work that would need more than ``MAX_ARRAY_BYTES``, before it starts."""
    if n_bytes > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{what} would take {n_bytes / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_ARRAY_BYTES // 2**30} GiB. {remedy}"
        )


def as_generator(random_state: Seed) -> np.random.Generator:
    """A generator from scikit-learn's kinds of ``random_state``, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31))
    except ValueError:
        raise ValueError(
            "random_state must be None, an integer from 0 to 2**32 - 1, a RandomState or a "
            f"Generator; got {random_state!r}."
        ) from None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package and scikit-learn."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in INNER_PACKAGES:
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
