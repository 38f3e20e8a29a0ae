"""Exact feasibility: each bit in turn is made orthogonal to the earlier ones, as in Gram-Schmidt.

Let C be the columns so far, of which the balance vector v is the first. Flipping a bit in a set of
rows lowers its products with those columns by twice the sum of the rows' terms,
``B[row, bit] * C[row]``. Greedy swaps leave a small sum to find, and the birthday search finds a
set that has it. Later bits absorb the disturbance.
"""

import numpy as np

from mgbo_hash._support.blocks import gram
from mgbo_hash.optimize.rounding.birthday import sets_with_sum

# The lists of the birthday search must double for each this many columns.
COLUMNS_PER_DOUBLING = 3
# The least and the greatest size of those lists at the first attempt. Each failure doubles them.
FIRST_SIZES = (2**7, 2**15)
# Lists this long bound the time and memory: a few seconds and 0.5 GB for a bit that fails.
MAX_SIZE = 2**19
# One level of the search cancels about this many columns.
COLUMNS_PER_LEVEL = 12
# Each level doubles the flips in a set, so more levels than this cost too much of the objective.
MAX_LEVELS = 8
# Flips are sought among this fraction of the rows, the cheapest.
CHEAP_FRACTION = 0.25
# Fewer rows than this would give too few sums.
MIN_POOL = 128
# The rows' costs are judged in a sample of at least this many.
SAMPLE_ROWS = 16_384
# The cheapest rows can be too alike to cancel, so each failure adds this much noise to the costs.
COST_NOISE = 0.3


def orthogonalize(
    codes: np.ndarray, v: np.ndarray, gradient: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Nearby (n, r) codes whose products are the least that n's parity allows; or None.

    The codes must be balanced already, for an (n,) v that is all zeros, or all -1 and +1. The
    (n, r) ``gradient`` prices the flips.
    """
    n_rows = len(codes)
    # Bits that the objective hardly minds go first: that costs up to 3% less with few classes.
    costs = -codes[:4096] * gradient[:4096]
    order = np.argsort(np.quantile(costs, 0.15, axis=0), kind="stable")
    is_balanced = bool(v.any())
    leading = [np.rint(v).astype(np.int8)] if is_balanced else []
    matrix = _SignMatrix(np.column_stack([*leading, codes[:, order]]))

    for column in range(1, matrix.signs.shape[1]):
        bit_gradient = gradient[:, order[column - len(leading)]]
        # Pairs of flips keep products modulo 4. Without balance, one flip can choose their class.
        wanted_class = n_rows % 4 if column % 2 == 0 else 0
        if not is_balanced and n_rows % 2 == 0 and matrix.products[column, 0] % 4 != wanted_class:
            cheapest = np.argmax(matrix.signs[:, column] * bit_gradient, keepdims=True)
            matrix.flip(cheapest, column)
        if not _mend(matrix, column, bit_gradient, rng):
            return None
    return matrix.signs[:, len(leading) :].take(np.argsort(order), axis=1)


class _SignMatrix:
    """An int8 matrix of signs that is changed in place, and the products of its columns."""

    def __init__(self, signs: np.ndarray) -> None:
        self.signs = signs
        self.products = gram(signs.astype(np.float32)).astype(np.int64)

    def flip(self, rows: np.ndarray, column: int) -> None:
        self.signs[rows, column] *= -1
        change = 2 * self.signs[rows, column].astype(np.int64) @ self.signs[rows]
        change[column] = 0
        self.products[column] += change
        self.products[:, column] += change

    def excess(self, column: int) -> np.ndarray:
        """Half of what a column's products with the earlier ones must lose.

        The least that a product can be is 0, 1 or 2 in size, according to its class modulo 4.
        """
        products = self.products[column, :column]
        least = np.where(products % 4 == 2, 2 * np.sign(products), (products + 1) % 4 - 1)
        return (products - least) // 2

    def flip_costs(self, rows: np.ndarray, column: int, gradient: np.ndarray) -> np.ndarray:
        """What the flip of each of some rows costs the objective, given the column's gradient."""
        earlier = self.signs[rows, :column].astype(np.float32)
        slopes = gradient[rows]
        # The gradient's part along the earlier columns costs the same whichever set is flipped.
        slopes = slopes - earlier @ (slopes @ earlier) / len(rows)
        return -self.signs[rows, column] * slopes


def _mend(matrix: _SignMatrix, column: int, gradient: np.ndarray, rng: np.random.Generator) -> bool:
    """Flip entries of a column, given its (n,) gradient. Say whether no excess is left."""
    n_rows = len(gradient)
    list_size = int(np.clip(2 ** (column / COLUMNS_PER_DOUBLING + 1), *FIRST_SIZES))
    barred = np.empty(0, np.intp)
    for attempt in range((MAX_SIZE // list_size).bit_length()):
        sample = rng.choice(n_rows, min(n_rows, max(SAMPLE_ROWS, 8 * list_size)), replace=False)
        sample = sample[~np.isin(sample, barred)]
        costs = matrix.flip_costs(sample, column, gradient)
        noise = COST_NOISE * (attempt + 0.5) * costs.std() * rng.standard_normal(len(costs))
        n_cheap = int(CHEAP_FRACTION * n_rows * 1.3**attempt)
        pool = np.argsort(costs + noise)[: max(min(n_cheap, 2 * list_size), MIN_POOL)]
        rows = sample[pool]
        terms = matrix.signs[rows, :column] * matrix.signs[rows, column, None]

        is_swapped = _greedy_swaps(terms.astype(np.float32), matrix.excess(column))
        matrix.flip(rows[is_swapped], column)
        target = matrix.excess(column)
        if not target.any():
            return True

        rows = rows[~is_swapped]
        costs = costs[pool][~is_swapped]
        n_levels = min(column // COLUMNS_PER_LEVEL + 2 + attempt // 2, MAX_LEVELS)
        sets = sets_with_sum(terms[~is_swapped], target, list_size, n_levels, rng)
        if len(sets):
            cheapest = sets[costs[sets].sum(axis=1).argmin()]
            matrix.flip(rows[cheapest], column)
            return True

        if attempt > 1:  # In clustered codes no short sum may reach a target, so flip to another.
            barred = rows[:2]
            matrix.flip(barred, column)
        list_size *= 2
    return False


def _greedy_swaps(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A mask of the (n, m) terms, chosen greedily in pairs, whose sum is near the (m,) target."""
    is_chosen = np.zeros(len(terms), bool)
    remainder = target.astype(np.float32)
    n_tried = min(MIN_POOL, len(terms))
    while True:
        gains = terms @ remainder
        best = np.argpartition(gains, -n_tried)[-n_tried:]
        # Half of what each pair of those would add to the remainder's squared length.
        changes = terms[best] @ terms[best].T + (len(remainder) - gains[best]) - gains[best, None]
        np.fill_diagonal(changes, 0)
        if changes.min() >= 0:
            return is_chosen
        pair = best[list(np.unravel_index(changes.argmin(), changes.shape))]
        remainder -= terms[pair].sum(axis=0)
        terms[pair] *= -1  # To choose a term again undoes its flip.
        is_chosen[pair] ^= True
