"""The rules that end each descent of `solve`. Each is a callback that returns True to stop."""

from collections.abc import Callable

import numpy as np

from mgbo_hash._support.blocks import row_blocks, sum_blocks

# Progress is judged over this many iterations, since a Barzilai-Borwein step may go uphill.
WINDOW = 4
# A stage may end once a window changes no more than this fraction of the signs.
SETTLED_SIGNS = 0.005
# The window must also gain no more than this in value, for each bit and at unit norm. The signs
# alone can rest while a few large entries are still being drawn into the box.
SETTLED_VALUE = 0.002
# Under a very stiff penalty the value creeps on. After this many iterations only the signs count.
PATIENCE = 80
# The start ends once two windows add no more than this fraction to all that it has gained. It need
# not be exact, because the stages go on from it.
SETTLED_START = 0.005
# Under this `mean_magnitude` an iterate has localized. Values from 0.6 to 0.7 work equally well.
MIN_MAGNITUDE = 0.65


def mean_magnitude(x: np.ndarray) -> float:
    """The mean of ``sqrt(n) |x|``, for an (n, r) point of the manifold.

    It is 1 for binary codes and 0.8 for Gaussian noise. It nears 0 as the columns localize, that
    is, as their weight gathers on a few rows. The leading eigenvectors of a graph with hubs or
    small components do that, and the signs of all other rows are then noise.
    """
    (total,) = sum_blocks(lambda rows: (np.abs(x[rows]).sum(),), row_blocks(len(x)))
    return float(total) / x.size * len(x) ** 0.5


class StartHasEnded:
    """Ends the descent without a penalty when it gains little more, or begins to localize."""

    def __init__(self) -> None:
        self._values: list[float] = []

    def __call__(self, x: np.ndarray, record: dict[str, float]) -> bool:
        self._values.append(record["value"])
        if mean_magnitude(x) < MIN_MAGNITUDE:
            return True
        earlier = self._values[: -2 * WINDOW]
        if not earlier:
            return False
        best = min(self._values)
        return min(earlier) - best < SETTLED_START * (self._values[0] - best)


class StageHasEnded:
    """Ends a stage of the continuation when its signs and its value have settled.

    A stage that is not the last also ends when its penalty is too weak to keep the iterate from
    localizing, and then sets ``has_localized``.

    Parameters
    ----------
    x : ndarray of shape (n, r)
        The stage's first point.
    value : float
        The value that the stage has reached so far, or infinity.
    norm : float
        The objective's spectral norm.
    tick : callable
        Advances the progress bar.
    """

    def __init__(
        self, x: np.ndarray, value: float, norm: float, tick: Callable[[], object], *, is_last: bool
    ) -> None:
        self.has_localized = False
        self._tick = tick
        self._signs = x >= 0
        self._best_values = [value]
        self._least_gain = SETTLED_VALUE * norm * x.shape[1]
        self._least_magnitude = None if is_last else min(MIN_MAGNITUDE, mean_magnitude(x))

    def __call__(self, x: np.ndarray, record: dict[str, float]) -> bool:
        self._tick()
        self._best_values.append(min(self._best_values[-1], record["value"]))
        if self._least_magnitude is not None and mean_magnitude(x) < self._least_magnitude:
            self.has_localized = True
            return True
        n_iter = len(self._best_values) - 1
        if n_iter % WINDOW:
            return False

        signs = x >= 0
        n_flipped = int(np.count_nonzero(signs != self._signs))
        self._signs = signs
        gain = self._best_values[-1 - WINDOW] - self._best_values[-1]
        is_worth_waiting = gain > self._least_gain and n_iter < PATIENCE
        return n_flipped <= SETTLED_SIGNS * x.size and not is_worth_waiting
