"""The least of some float32 values, by quickselect on integers that pack value and number."""

from typing import Any

import numpy as np
from numba import njit


@njit(nogil=True, inline="always")
def packed(value: np.float32, number: int) -> Any:
    """An integer that sorts by the value and then by the number."""
    bits = np.int64(np.float32(value).view(np.int32))
    # As integers, floats sort rightly once the negative ones have their lower bits inverted.
    rank = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return (rank << 32) | number


@njit(nogil=True, inline="always")
def number_of(entry: int) -> int:
    """The number that was `packed`."""
    return entry & 0xFFFFFFFF


@njit(nogil=True)
def least_of(values: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` least values, `packed` with their places.

    There must be at least twice as many values, and none may be NaN.
    """
    # Among the minima of some groups, the count-th is a bound that few other values are under.
    n_groups = 2 * count
    minima = values[:n_groups].copy()
    for first in range(n_groups, len(values) - n_groups + 1, n_groups):
        later = values[first : first + n_groups]
        for group in range(n_groups):  # `min` would compile to masked stores, which are slower.
            minima[group] = np.minimum(minima[group], later[group])
    entries = np.empty(len(values) + 1, np.int64)
    for group in range(n_groups):
        entries[group] = packed(minima[group], group)
    move_least_to_front(entries[:n_groups], count)
    bound = minima[number_of(entries[:count].max())]

    n_within = np.uint64(0)
    for place in range(len(values)):
        entries[n_within] = place
        n_within += np.uint64(values[place] <= bound)
    within = entries[:n_within]
    for place in range(len(within)):
        within[place] = packed(values[within[place]], within[place])
    move_least_to_front(within, count)
    return within[:count]


@njit(nogil=True)
def move_least_to_front(entries: np.ndarray, count: int) -> None:
    """Reorder distinct entries so that the ``count`` least come first."""
    low = np.int64(0)
    high = np.int64(len(entries))
    while low < count < high:
        pivot = _pivot(entries, low, high)
        # This partition has no branch that depends on the entries, and so is never mispredicted.
        n_less = np.uint64(low)
        for place in range(low, high):
            entry = entries[np.uint64(place)]
            entries[np.uint64(place)] = entries[n_less]
            entries[n_less] = entry
            n_less += np.uint64(entry < pivot)
        if n_less >= np.uint64(count):
            high = np.int64(n_less)
        else:
            low = np.int64(n_less)


@njit(nogil=True, inline="always")
def _pivot(entries: np.ndarray, low: np.int64, high: np.int64) -> int:
    """The median of three entries of a range. It is never the least, so each side gets some."""
    first = entries[low]
    last = entries[high - 1]
    if high - low == 2:
        return max(first, last)
    middle = entries[(low + high) // 2]
    return max(min(first, last), min(max(first, last), middle))
