"""Local search among feasible codes. With few rows, each flip of the repair costs much."""

import numpy as np

from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import Objective, evaluate
from mgbo_hash.optimize.result import unit_scale
from mgbo_hash.optimize.rounding.flips import Flips, balance_weight, tabu_search, tangent_gradient

# Perturbations of the iterated local search, which take some hundredths of a second in all.
N_PERTURBATIONS = 40
# A perturbation that takes more steps than this to mend has led too far away to be a gain.
MENDING_STEPS = 12
# The exchanges of rows end when none of this many, the best by the gradient, is a gain.
EXCHANGES = 32


def polish(
    codes: np.ndarray,
    objective: Objective,
    manifold: Manifold,
    dtype: np.dtype,
    rng: np.random.Generator,
) -> np.ndarray:
    """Feasible (n, r) codes whose objective is at least as good as that of the given ones."""
    v = manifold.normal * len(codes) ** 0.5
    codes = _exchange_rows(codes, objective, v, dtype)
    codes = _iterated_local_search(codes, objective, manifold, dtype, rng)
    return _exchange_rows(codes, objective, v, dtype)


def _iterated_local_search(
    codes: np.ndarray,
    objective: Objective,
    manifold: Manifold,
    dtype: np.dtype,
    rng: np.random.Generator,
) -> np.ndarray:
    """Make a swap that suits the objective, mend the constraints, and keep the result if better."""
    n, r = codes.shape
    weighted_v = balance_weight(r) * manifold.normal * n**0.5
    best_value, _ = evaluate(objective, unit_scale(codes, dtype))
    gradient = tangent_gradient(objective, manifold, unit_scale(codes, dtype))
    for _ in range(N_PERTURBATIONS):
        flips = Flips(codes.copy(), weighted_v, gradient, rng)
        bit = int(rng.integers(r))
        rows = flips.cheap_swap(bit)
        flips.flip(rows, bit)
        is_fixed = np.zeros(flips.pool.shape, bool)
        is_fixed[rows, bit] = True
        if not tabu_search(flips, MENDING_STEPS, is_fixed):
            continue
        value, _ = evaluate(objective, unit_scale(flips.codes, dtype))
        if value < best_value:
            codes = flips.codes
            best_value = value
            gradient = tangent_gradient(objective, manifold, unit_scale(codes, dtype))
    return codes


def _exchange_rows(
    codes: np.ndarray, objective: Objective, v: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """Let rows of equal v trade codes, which keeps the constraints, while the objective gains."""
    pairs = np.argwhere(np.triu(v[:, None] == v, 1))
    first, second = pairs.T
    for _ in range(len(codes)):
        value, gradient = evaluate(objective, unit_scale(codes, dtype))
        changes = np.sum((gradient[first] - gradient[second]) * (codes[second] - codes[first]), 1)
        for pair in pairs[np.argsort(changes)[:EXCHANGES]]:
            trial = codes.copy()
            trial[pair] = codes[pair[::-1]]
            if evaluate(objective, unit_scale(trial, dtype))[0] < value:
                codes = trial
                break
        else:
            break
    return codes
