"""Flip bits that cost the objective little, until rounded codes meet the constraints."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mgbo_hash._support.checks import warn
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import Objective
from mgbo_hash.optimize.result import unit_scale
from mgbo_hash.optimize.rounding.exact import orthogonalize
from mgbo_hash.optimize.rounding.flips import (
    POOL_ROWS,
    SWAP_ROWS,
    THRIFT,
    Flips,
    balance_weight,
    tabu_search,
    tangent_gradient,
)
from mgbo_hash.optimize.rounding.polish import polish

# Sweeps over the bits: runs get this many for each pool's worth of rows, swaps this many in all.
MAX_SWEEPS = 60
# While a bit's error is this many times the number of bits, a good fraction of single flips help.
STALLED_ERROR = 2
# A sweep of swaps is slow if it leaves more than this fraction of the energy.
SLOW_PROGRESS = 0.95
# Swaps end after this many slow sweeps in a row.
PATIENCE = 2

# At 32 bits, the birthday search costs about 1% of the objective from this many rows.
CHEAP_ROWS_AT_32_BITS = 1000
# Up to this many bits it takes some tenths of a second, which only a large fit does not notice.
MAX_CHEAP_BITS = 40
MANY_ROWS = 16_000
# With fewer rows than this, the tabu search does better.
TABU_ROWS = 128

# The tabu search mends the last error by two rows that differ in just two bits. Among m rows there
# are about m^2 / 2^r such pairs. From this number of them, feasibility is within reach.
AMPLE_PAIRS = 1 / 8
# A search that has not reached zero in this many steps does better to start again.
TABU_STEPS = 1000
RESTARTS = 11
# Up to this many rows, feasible codes are worth polishing.
SMALL_ROWS = 64


def repair_codes(
    codes: np.ndarray,
    objective: Objective,
    manifold: Manifold,
    dtype: np.dtype,
    rng: np.random.Generator,
    *,
    exact: bool,
) -> np.ndarray:
    """Codes near the given (n, r) ones that are balanced, and nearly or fully orthogonal.

    With ``exact``, the birthday search is a last resort whatever it costs. If it fails, it warns.
    """
    n, r = codes.shape
    gradient = tangent_gradient(objective, manifold, unit_scale(codes, dtype))
    v = manifold.normal * n**0.5
    can_be_exact = np.ptp(np.abs(v)) == 0  # A v of uneven entries may allow no exact zero.

    flips = _balanced(codes, v, gradient, rng)
    if can_be_exact and _is_birthday_search_cheap(n, r):
        feasible = orthogonalize(flips.codes, v, gradient, rng)
        if feasible is not None:
            return feasible

    with_tabu = can_be_exact and _is_tabu_search_promising(n, r, exact)
    best = _descended(flips, with_tabu=with_tabu)
    for _ in range(RESTARTS):
        if not with_tabu or not best.errors.any():
            break
        flips = _descended(_balanced(codes, v, gradient, rng), with_tabu=True)
        best = min(best, flips, key=lambda one: one.energies().sum())
    if not best.errors.any():
        # With no room to spare, all feasible codes span the same space.
        is_small = r + 1 < n <= SMALL_ROWS
        return polish(best.codes, objective, manifold, dtype, rng) if is_small else best.codes
    if not exact:
        return best.codes

    feasible = orthogonalize(best.codes, v, gradient, rng) if can_be_exact else None
    if feasible is not None:
        return feasible
    balance = round(float(np.linalg.norm(v @ best.codes)), 6)  # v is 1 only up to rounding.
    orthogonality = np.linalg.norm(best.errors[:, :-1])
    warn(
        f'repair="exact" found no feasible codes of {r} bits for {n} rows. The violation that is '
        f"left is {balance:.4g} in balance, and {orthogonality:.4g} in orthogonality. Fewer bits "
        "or more rows help.",
        ConvergenceWarning,
    )
    return best.codes


def _is_birthday_search_cheap(n_rows: int, n_bits: int) -> bool:
    if n_bits > MAX_CHEAP_BITS:
        return False
    if n_bits > 32:
        return n_rows >= MANY_ROWS
    # The rows may halve for each four bits fewer.
    min_rows = CHEAP_ROWS_AT_32_BITS * 2 ** ((n_bits - 32) / 4)
    return n_rows >= max(min_rows, TABU_ROWS)


def _balanced(
    codes: np.ndarray, v: np.ndarray, gradient: np.ndarray, rng: np.random.Generator
) -> Flips:
    """A copy of the codes that is balanced, and rid of the bulk of its violation."""
    flips = Flips(codes.copy(), v, gradient, rng)
    r = codes.shape[1]
    _flip_runs(flips, THRIFT)
    # Where a bit follows a class, its cheap rows are all alike and can stall far from zero.
    if flips.energies().max() > (STALLED_ERROR * r) ** 2:
        _flip_runs(flips, thrift=0)
    flips = Flips(flips.codes, balance_weight(r) * v, gradient, rng)
    _restore_balance(flips)
    return flips


def _descended(flips: Flips, *, with_tabu: bool) -> Flips:
    """The same codes at a local minimum of the violation."""
    _swap_downhill(flips)
    if with_tabu and not tabu_search(flips, TABU_STEPS):
        _swap_downhill(flips)
    _restore_balance(flips)
    return flips


def _is_tabu_search_promising(n_rows: int, n_bits: int, exact: bool) -> bool:
    if n_rows % 4:  # Three orthogonal sign vectors need a length that 4 divides.
        return False
    n_pairs = min(n_rows, 2 * SWAP_ROWS) ** 2 * 0.5**n_bits
    return n_pairs >= AMPLE_PAIRS or (exact and n_rows < TABU_ROWS)


def _flip_runs(flips: Flips, thrift: float) -> None:
    """Remove the bulk of the violation, many rows at a time."""
    n, r = flips.codes.shape
    for _ in range(MAX_SWEEPS * (1 + n // POOL_ROWS)):
        n_flipped = 0
        for bit in range(r):
            rows = flips.best_run(bit, thrift)
            flips.flip(rows, bit)
            n_flipped += len(rows)
        if n_flipped < 2 * r:
            return
        flips.draw_pool()


def _restore_balance(flips: Flips) -> None:
    """Flip until no single flip brings a bit nearer to balance: for v = e, to 0, or 1 for odd n."""
    for bit in np.flatnonzero(flips.errors[:, -1]).tolist():
        while len(rows := flips.balancing_run(bit)):
            flips.flip(rows, bit)
            if len(rows) > POOL_ROWS // 16:  # The pool may be running out of this sign.
                flips.draw_pool()


def _swap_downhill(flips: Flips) -> None:
    """Swap signs within a bit, which keeps its balance, while that lowers the violation."""
    slow_sweeps = 0
    for _ in range(MAX_SWEEPS):
        energies = flips.energies()
        for bit in np.flatnonzero(energies).tolist():
            rows, change = flips.best_swap(bit, slack=0.5)
            if change < 0:
                flips.flip(rows, bit)
        is_slow = flips.energies().sum() >= SLOW_PROGRESS * energies.sum()
        slow_sweeps = slow_sweeps + 1 if is_slow else 0
        if slow_sweeps == PATIENCE:
            return
        flips.draw_pool()
