"""Exact feasibility: each bit in turn is made orthogonal to the earlier ones, as in Gram-Schmidt.

Flipping a bit in a set of rows lowers its products with the earlier columns by twice the sum of
those rows' terms, ``B[row, bit] * C[row]``. Greedy swaps leave a small sum to find, and the
birthday search finds a set that has it. Later bits absorb the disturbance. v is one more column,
the first.
"""

import numpy as np

from mgbo_hash._support.blocks import gram
from mgbo_hash.optimize.rounding.birthday import sets_with_sum

# A search starts with lists of 2**(columns / this + 1) sums, within bounds. A failure doubles them.
COLUMNS_PER_DOUBLING, FIRST_SIZES = 3, (2**7, 2**15)
# Lists this long bound the time and memory: a few seconds and 0.5 GB for a bit that fails.
MAX_SIZE = 2**19
# It starts with a level for each this many columns, and two more. Two failures add a level.
COLUMNS_PER_LEVEL, MAX_LEVELS = 12, 8
# It flips among this fraction of the rows, the cheapest, but no fewer than this many.
CHEAP_FRACTION, MIN_POOL = 0.25, 128
# Their costs are judged in a sample of at least this many rows.
SAMPLE_ROWS = 16_384
# The cheapest rows can be too alike to cancel, so each failure adds this much noise to the costs.
COST_NOISE = 0.3


def orthogonalize(
    codes: np.ndarray, v: np.ndarray, gradient: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Nearby (n, r) codes whose products are the least that n's parity allows; or None.

    The codes must be balanced already, for a v that is all zeros, or all -1 and +1. ``gradient``
    (n, r) prices the flips.
    """
    # Bits that the objective hardly minds go first: that cost 1% to 4% less with few classes.
    order = np.argsort(np.quantile(-codes[:4096] * gradient[:4096], 0.15, axis=0), kind="stable")
    leading = [np.rint(v).astype(np.int8)] if v.any() else []
    C = np.column_stack([*leading, codes[:, order]])
    products = gram(C.astype(np.float32)).astype(np.int64)
    for column, bit in list(enumerate(order, len(leading)))[1 - len(leading) :]:
        # Pairs of flips keep products modulo 4. Without balance, one flip can choose their class.
        wanted = len(C) % 4 * (column % 2 == 0)
        if not leading and len(C) % 2 == 0 and products[column, 0] % 4 != wanted:
            _flip(C, products, np.argmax(C[:, column] * gradient[:, bit], keepdims=True), column)
        if not _mend(C, products, column, gradient[:, bit], rng):
            return None
    return C[:, len(leading) :].take(np.argsort(order), axis=1)


def _mend(
    C: np.ndarray,
    products: np.ndarray,
    column: int,
    gradient: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Flip entries of a column of C, and say whether its earlier ``products`` are now least."""
    n, size = len(C), int(np.clip(2 ** (column / COLUMNS_PER_DOUBLING + 1), *FIRST_SIZES))
    barred = np.empty(0, np.intp)
    for attempt in range((MAX_SIZE // size).bit_length()):
        sample = rng.choice(n, min(n, max(SAMPLE_ROWS, 8 * size)), replace=False)
        sample = sample[~np.isin(sample, barred)]
        earlier, pull = C[sample, :column].astype(np.float32), gradient[sample]
        # The gradient's part along the earlier columns costs the same whichever set is flipped.
        costs = -C[sample, column] * (pull - earlier @ (pull @ earlier) / len(sample))
        noise = COST_NOISE * (attempt + 0.5) * costs.std() * rng.standard_normal(len(costs))
        count = max(min(int(CHEAP_FRACTION * n * 1.3**attempt), 2 * size), MIN_POOL)
        pool = np.argsort(costs + noise)[:count]
        rows, costs = sample[pool], costs[pool]
        terms = C[rows, :column] * C[rows, column, None]
        is_swapped = _swaps(terms.astype(np.float32), _excess(products[column, :column]))
        _flip(C, products, rows[is_swapped], column)
        if not (target := _excess(products[column, :column])).any():
            return True
        rows, costs, terms = rows[~is_swapped], costs[~is_swapped], terms[~is_swapped]
        n_levels = min(column // COLUMNS_PER_LEVEL + 2 + attempt // 2, MAX_LEVELS)
        if len(sets := sets_with_sum(terms, target, size, n_levels, rng)):
            _flip(C, products, rows[sets[costs[sets].sum(axis=1).argmin()]], column)
            return True
        if attempt > 1:  # In clustered codes no short sum may reach a target, so flip to another.
            _flip(C, products, barred := rows[:2], column)
        size *= 2
    return False


def _excess(products: np.ndarray) -> np.ndarray:
    """Half of what the products exceed the nearest value that they can have: 0, or else 1 or 2."""
    least = np.where(products % 4 == 2, 2 * np.sign(products), (products + 1) % 4 - 1)
    return (products - least) // 2


def _swaps(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A mask of the (n, m) terms, chosen greedily in pairs, whose sum is near the target."""
    is_chosen, rest = np.zeros(len(terms), bool), target.astype(np.float32)
    count = min(MIN_POOL, len(terms))
    while True:
        gains = terms @ rest
        best = np.argpartition(gains, -count)[-count:]
        changes = terms[best] @ terms[best].T + (len(rest) - gains[best]) - gains[best, None]
        np.fill_diagonal(changes, 0)
        if changes.min() >= 0:
            return is_chosen
        pair = best[list(divmod(changes.argmin(), count))]
        rest -= terms[pair].sum(axis=0)
        terms[pair] *= -1
        is_chosen[pair] ^= True


def _flip(C: np.ndarray, products: np.ndarray, rows: np.ndarray, column: int) -> None:
    C[rows, column] *= -1
    change = 2 * C[rows, column].astype(np.int64) @ C[rows]
    change[column] = 0
    products[column] += change
    products[:, column] += change
