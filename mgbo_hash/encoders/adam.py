"""Adam, for the two small tuning steps that follow the solver."""

from collections.abc import Callable

import numpy as np


def adam(
    gradient: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    rates: np.ndarray | float,
    n_steps: int,
) -> np.ndarray:
    """Follow a stochastic gradient from the weights, at rates that fall linearly to zero."""
    weights = weights.copy()
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    for step in range(1, n_steps + 1):
        current = gradient(weights)
        mean += 0.1 * (current - mean)
        square += 0.01 * (current**2 - square)
        direction = mean / (1 - 0.9**step) / np.sqrt(square / (1 - 0.99**step) + 1e-20)
        weights -= (1 - step / n_steps) * rates * direction
    return weights
