"""Tabu search for feasible codes, which mends the last errors of a small problem."""

import numpy as np

from mgbo_hash.optimize.rounding.flips import Flips

# A flip stays fixed for up to this many steps.
TENURE = 12
# The chance that a step which raises the energy is taken.
UPHILL_CHANCE = 0.1


def tabu_search(flips: Flips, n_steps: int, is_fixed: np.ndarray | None = None) -> bool:
    """Wander by swaps, never undoing a recent one, and say whether that reached zero.

    ``is_fixed`` marks the entries of the pool that must stay as they are.
    """
    rng = flips.rng
    fixed_until = np.zeros(flips.pool.shape, dtype=int)
    if is_fixed is not None:
        fixed_until[is_fixed] = n_steps
    for step in range(n_steps):
        energies = flips.energies().cumsum()
        if energies[-1] == 0:
            return True
        bit = int(energies.searchsorted(rng.random() * energies[-1], side="right"))
        rows, change = flips.best_swap(bit, allowed=fixed_until[:, bit] <= step)
        if len(rows) and (change <= 0 or rng.random() < UPHILL_CHANCE):
            flips.flip(rows, bit)
            fixed_until[rows[rng.integers(len(rows))], bit] = step + 2 + rng.integers(TENURE)
    return False
