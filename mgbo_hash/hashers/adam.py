"""Adam (Kingma and Ba), for the two small tuning steps that follow the solver."""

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
    mean = np.zeros_like(weights)
    square = np.zeros_like(weights)
    for step in range(1, n_steps + 1):
        current = gradient(weights)
        mean += 0.1 * (current - mean)
        square += 0.01 * (current**2 - square)
        # Both running means began at zero, which these divisions make up for.
        unbiased_mean = mean / (1 - 0.9**step)
        unbiased_square = square / (1 - 0.99**step)
        direction = unbiased_mean / np.sqrt(unbiased_square + 1e-20)
        weights -= (1 - step / n_steps) * rates * direction
    return weights
