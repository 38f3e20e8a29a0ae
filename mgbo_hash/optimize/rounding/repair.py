"""Flip bits that cost the objective little, until rounded codes meet the constraints."""

import numpy as np
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from mgbo_hash._support.checks import warn
from mgbo_hash.optimize.geometry import Geometry
from mgbo_hash.optimize.objectives import Objective, check_finite, evaluate
from mgbo_hash.optimize.result import unit_scale
from mgbo_hash.optimize.rounding.exact import orthogonalize
from mgbo_hash.optimize.rounding.flips import POOL_ROWS, SWAP_ROWS, THRIFT, Flips

# Once the codes are balanced, v gets this squared weight per bit, so that swaps keep them so.
BALANCE_WEIGHT = 16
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
# From this number, it is worth one try.
SCARCE_PAIRS = 1 / 512
# A search that has not reached zero in this many steps does better to start again.
TABU_STEPS = 1000
RESTARTS = 12
# A flip stays fixed for up to this many steps.
TENURE = 12
# The chance that a step which raises the energy is taken.
UPHILL_CHANCE = 0.1

# Up to this many rows, each flip costs much of the objective. Exchanges of rows win some back.
SMALL_ROWS = 64
# The exchanges end when none of this many, the best by the gradient, is a gain.
EXCHANGES = 32


def repair_codes(
    codes: np.ndarray,
    objective: Objective,
    manifold: Geometry,
    dtype: np.dtype,
    rng: np.random.Generator,
    *,
    exact: bool,
) -> np.ndarray:
    """Codes near the given (n, r) ones that are balanced, and nearly or fully orthogonal.

    With ``exact``, the birthday search runs whatever it costs, and a failure is a warning.
    """
    n, r = codes.shape
    gradient = _tangent_gradient(objective, manifold, unit_scale(codes, dtype))
    v = manifold.normal * n**0.5
    can_be_exact = np.ptp(np.abs(v)) == 0  # A v of uneven entries may allow no exact zero.

    flips = _balanced(codes, v, gradient, rng)
    if can_be_exact and _is_birthday_search_cheap(n, r):
        feasible = orthogonalize(flips.codes, v, gradient, rng)
        if feasible is not None:
            return feasible

    n_searches = _tabu_searches(n, r, exact) if can_be_exact else 0
    best = _descended(flips, with_tabu=n_searches > 0)
    for _ in range(n_searches - 1):
        if best.errors.any():
            flips = _descended(_balanced(codes, v, gradient, rng), with_tabu=True)
            best = min(best, flips, key=lambda one: one.energies().sum())
    if not best.errors.any():
        # With no room to spare, all feasible codes span the same space.
        is_small = r + 1 < n <= SMALL_ROWS
        return _exchange_rows(best.codes, objective, v, dtype) if is_small else best.codes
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
    weight = np.ceil(np.sqrt(BALANCE_WEIGHT * (r + 1)))
    flips = Flips(flips.codes, weight * v, gradient, rng)
    _restore_balance(flips)
    return flips


def _descended(flips: Flips, *, with_tabu: bool) -> Flips:
    """The same codes at a local minimum of the violation."""
    _swap_downhill(flips)
    if with_tabu and not _tabu_search(flips):
        _swap_downhill(flips)
    _restore_balance(flips)
    return flips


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


def _tabu_searches(n: int, n_bits: int, exact: bool) -> int:
    """How many tabu searches the chance of exact feasibility is worth."""
    if n % 4:  # Three orthogonal sign vectors need n divisible by 4.
        return 0
    pairs = min(n, 2 * SWAP_ROWS) ** 2 * 0.5**n_bits
    if pairs >= AMPLE_PAIRS or (exact and n < TABU_ROWS):
        return RESTARTS
    return 1 if pairs >= SCARCE_PAIRS else 0


def _tangent_gradient(objective: Objective, manifold: Geometry, x: np.ndarray) -> np.ndarray:
    """The gradient along the manifold: its normal part cancels once the codes are feasible."""
    gradient = evaluate(objective, x)[1]
    check_finite("gradient", gradient)
    gradient = manifold.projection(x, gradient)
    gradient *= gradient.size**0.5 / (linalg.norm(gradient.ravel()) or 1.0)
    return gradient.astype(np.float32, copy=False)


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


def _tabu_search(flips: Flips) -> bool:
    """Wander by swaps, never undoing a recent one, and say whether that reached zero."""
    rng = flips.rng
    fixed_until = np.zeros(flips.pool.shape, dtype=int)
    for step in range(TABU_STEPS):
        energies = flips.energies().cumsum()
        if energies[-1] == 0:
            return True
        bit = int(energies.searchsorted(rng.random() * energies[-1], side="right"))
        rows, change = flips.best_swap(bit, allowed=fixed_until[:, bit] <= step)
        if len(rows) and (change <= 0 or rng.random() < UPHILL_CHANCE):
            flips.flip(rows, bit)
            fixed_until[rows[rng.integers(len(rows))], bit] = step + 2 + rng.integers(TENURE)
    return False
