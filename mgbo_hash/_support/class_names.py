"""The names of classes: as a model stores them, and as they are matched."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from enum import Enum
from typing import Any

import numpy as np

TIMES = (np.datetime64, np.timedelta64)


def sorted_classes(keys: list[Any]) -> tuple[np.ndarray, list[int]]:
    """Plain values as an array, sorted if they compare; and where each of them was."""
    try:
        order = sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError:
        return np.array([_comparable(key) for key in keys], object), list(range(len(keys)))
    ordered = [keys[place] for place in order]
    classes = np.array(ordered)
    # numpy would round very large integers, and drop the trailing zeros of bytes.
    is_exact = classes.dtype.kind in "mM" or classes.tolist() == ordered
    return classes if is_exact else np.array(ordered, object), order


def places_among(keys: list[Any], classes: Iterable[Any]) -> np.ndarray:
    """The place of each label among `Labels.keys`, or in what `sorted_classes` gave; or -1."""
    place_of = {_comparable(key): place for place, key in enumerate(classes)}
    return np.array([place_of.get(_comparable(key), -1) for key in keys], np.intp)


def _comparable(label: object) -> Any:
    """A plain value; but a time as text, which equals itself beside labels of any type."""
    label = _plain(canonical(label))
    return str(label) if isinstance(label, TIMES) else label


def plain_values(labels: Iterable[Any]) -> list[Any]:
    """Labels as values whose types a model can store without asking for more trust."""
    return [_plain(label) for label in labels]


def _plain(label: object) -> Any:
    if isinstance(label, np.generic) and not isinstance(label, TIMES):
        label = label.item()
    if isinstance(label, Enum) and isinstance(label, int | str):
        label = label.value
    return label if type(label) in (bool, int, float, str, bytes, *TIMES) else str(label)


def canonical(label: object) -> Any:
    """The form in which labels are compared: text without surrounding space, times in one unit."""
    if isinstance(label, str | bytes):
        return label.strip()
    return in_one_unit(label)


def in_one_unit(label: Any) -> Any:
    """A date or a duration as numpy's, in microseconds if those hold it. Else the label itself."""
    if isinstance(label, datetime) and label.tzinfo is not None:
        label = label.astimezone(UTC).replace(tzinfo=None)
    if isinstance(label, date | timedelta):  # pandas' own types may hold nanoseconds.
        kind = np.datetime64 if isinstance(label, date) else np.timedelta64
        label = label.to_numpy() if hasattr(label, "to_numpy") else kind(label)  # type: ignore[arg-type]
    if not isinstance(label, TIMES):
        return label
    coarse = label.astype(f"{label.dtype.kind}8[us]")
    return coarse if coarse == label else label


def near_match(labels: list[Any], others: list[Any]) -> tuple[Any, Any] | None:
    """A label and another that differ only in type or case, and so may be one class.

    There is none if two of the others differ only in that way, as "A" and "a" may among letters.
    """
    if not labels:
        return None
    by_text = {_folded(other): other for other in others}
    if len(by_text) < len(others):
        return None
    for label in labels:
        other = by_text.get(_folded(label))
        if other is not None:
            return label, other
    return None


def _folded(label: object) -> str:
    return as_text(label).casefold()


def as_text(label: object) -> str:
    """Beside strings, numpy turns -1 into "-1", and a text file may have "-1.0"."""
    text = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    return text.strip().removesuffix(".0")
