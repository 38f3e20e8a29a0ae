"""Moves that flip bits of binary codes, with their exact effect on the constraints.

Let C = [B, v] and let E be the rows of C'C that belong to B, with a zero diagonal: the codes are
feasible when E = 0. Row i adds ``g_i = B[i, j] C[i]`` to E[j], so flipping bit j of some rows
subtracts twice the sum of their g. A move is judged by the ``||E[j]||^2`` that it leaves, its
energy, and among good moves by its cost to the objective.
"""

import numpy as np
from scipy import linalg

from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import Objective, check_finite, evaluate

# Moves look at a random pool of this many rows, so their cost does not grow with n.
POOL_ROWS = 4096
# Swaps are sought among this many promising rows of each sign.
SWAP_ROWS = 96
# A longer run of flips would go stale before its end.
MAX_RUN = 512
# Standard deviations of gain that one standard deviation of cost is worth.
THRIFT = 2.0
# Once the codes are balanced, v gets this squared weight per bit, so that swaps keep them so.
BALANCE_WEIGHT = 16

# A flip stays fixed for up to this many steps.
TENURE = 12
# The chance that a step which raises the energy is taken.
UPHILL_CHANCE = 0.1


def balance_weight(n_bits: int) -> float:
    """The whole number by which v is scaled, for codes that must stay balanced."""
    return float(np.ceil(np.sqrt(BALANCE_WEIGHT * (n_bits + 1))))


def tangent_gradient(objective: Objective, manifold: Manifold, x: np.ndarray) -> np.ndarray:
    """The gradient along the manifold: its normal part cancels once the codes are feasible."""
    gradient = evaluate(objective, x)[1]
    check_finite("gradient", gradient)
    gradient = manifold.projection(x, gradient)
    gradient *= gradient.size**0.5 / (linalg.norm(gradient.ravel()) or 1.0)
    return gradient.astype(np.float32, copy=False)


class Flips:
    """(n, r) codes that are changed in place, their violation E, and a pool of rows to flip.

    The (n,) ``v`` is scaled by the weight that balance should have. With whole numbers in it, all
    the arithmetic on E is exact. ``gradient`` is the objective's, at unit standard deviation.
    """

    def __init__(
        self, codes: np.ndarray, v: np.ndarray, gradient: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.codes = codes
        self.rng = rng
        self._v = v.astype(np.float32)
        self._gradient = gradient

        def products(rows: slice) -> tuple[np.ndarray]:
            block = self._augmented(rows).astype(np.float64)
            return (block[:, :-1].T @ block,)

        (self.errors,) = sum_blocks(products, row_blocks(len(codes)))
        np.fill_diagonal(self.errors, 0)
        self.draw_pool()

    def _augmented(self, rows: slice | np.ndarray) -> np.ndarray:
        return np.column_stack([self.codes[rows], self._v[rows]])

    def draw_pool(self) -> None:
        """Choose the rows that the next moves work on. Moves number them from 0."""
        n = len(self.codes)
        self._rows = self.rng.choice(n, min(n, POOL_ROWS), replace=False)
        self.pool = np.asfortranarray(self._augmented(self._rows))
        self._pool_gradient = np.asfortranarray(self._gradient[self._rows])

    def energies(self) -> np.ndarray:
        """``||E[j]||^2`` for each bit j."""
        return _squared_norms(self.errors)

    def flip(self, rows: np.ndarray, bit: int) -> None:
        """Flip one bit of some rows of the pool."""
        self.errors[bit] -= 2 * self._terms(rows, bit).sum(axis=0)
        self.errors[:, bit] = self.errors[bit, :-1]
        self.pool[rows, bit] *= -1
        self.codes[self._rows[rows], bit] *= -1

    def best_run(self, bit: int, thrift: float) -> np.ndarray:
        """Helpful and cheap rows, as many as it is best to flip together; perhaps none."""
        error = self.errors[bit]
        gains = self._gains(bit, error)
        helpful = np.flatnonzero(gains > len(self.errors))
        length = min(int(np.abs(error).max()) // 2 + 1, len(gains) // 16 + 1, MAX_RUN)
        rows = self._ranked(helpful, gains, bit, length, thrift)
        return rows[: _best_prefix(error, self._terms(rows, bit))]

    def balancing_run(self, bit: int) -> np.ndarray:
        """The rows whose flips bring this bit nearest to balance, at least harm to the rest."""
        imbalance = self.errors[bit, -1:]
        shares = self.pool[:, bit] * self.pool[:, -1]
        helpful = np.flatnonzero((shares * imbalance > 0) & (np.abs(shares) < np.abs(imbalance)))
        gains = self._gains(bit, np.append(self.errors[bit, :-1], 0))
        rows = self._ranked(helpful, gains, bit, MAX_RUN, THRIFT)
        return rows[: _best_prefix(imbalance, shares[rows, None].astype(np.float64))]

    def best_swap(
        self, bit: int, allowed: np.ndarray | bool = True, slack: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The best flip of one row, or of two with opposite signs, and its change of energy.

        Of the moves that give at least ``1 - slack`` of the best gain, a cheap one is chosen.
        """
        error = self.errors[bit]
        scores = self._gains(bit, error) + self.rng.random(len(self.pool), dtype=np.float32)
        adds_to_balance = self._adds_to_balance(bit)
        ups = _largest(np.flatnonzero(adds_to_balance & allowed), scores, SWAP_ROWS)
        downs = _largest(np.flatnonzero(~adds_to_balance & allowed), scores, SWAP_ROWS)

        # An extra row of zeros on each side stands for flipping no row there.
        first = np.vstack([self._terms(ups, bit), np.zeros_like(error)])
        second = np.vstack([self._terms(downs, bit), np.zeros_like(error)])
        # For each pair, ||error - 2 first - 2 second||^2 - ||error||^2.
        changes = first @ (8 * second.T)
        changes += 4 * np.einsum("ij,ij->i", first, first - error)[:, None]
        changes += 4 * np.einsum("ij,ij->i", second, second - error)
        changes[-1, -1] = np.inf

        best = changes.min()
        good_moves = np.flatnonzero(changes <= best - slack * min(best, 0))
        up, down = np.divmod(good_moves, len(second))
        costs = self._costs(bit)
        prices = np.append(costs[ups], 0)[up] + np.append(costs[downs], 0)[down]
        choice = (prices + self.rng.random(len(prices))).argmin()
        i = up[choice]
        j = down[choice]
        return np.concatenate([ups[i : i + 1], downs[j : j + 1]]), changes[i, j]

    def cheap_swap(self, bit: int) -> np.ndarray:
        """Two rows of opposite signs whose flips suit the objective, with some chance in it."""
        costs = self._costs(bit) + self.rng.standard_normal(len(self.pool))
        adds_to_balance = self._adds_to_balance(bit)
        up = np.where(adds_to_balance, costs, np.inf).argmin()
        down = np.where(adds_to_balance, np.inf, costs).argmin()
        return np.unique([up, down])

    def _adds_to_balance(self, bit: int) -> np.ndarray:
        """Whether each row's term of ``B'v`` is positive."""
        return (self.pool[:, bit] > 0) != (self.pool[:, -1] < 0)

    def _terms(self, rows: np.ndarray, bit: int) -> np.ndarray:
        """The g of these rows."""
        terms = np.multiply(self.pool[rows], self.pool[rows, bit, None], dtype=np.float64)
        terms[:, bit] = 0
        return terms

    def _gains(self, bit: int, error: np.ndarray) -> np.ndarray:
        """``g_i . error`` for each row. A lone flip lowers the energy if this exceeds r."""
        return self.pool[:, bit] * (self.pool @ error.astype(np.float32))

    def _costs(self, bit: int) -> np.ndarray:
        """To first order, what each row's flip adds to the objective."""
        return -self.pool[:, bit] * self._pool_gradient[:, bit]

    def _ranked(
        self, rows: np.ndarray, gains: np.ndarray, bit: int, count: int, thrift: float
    ) -> np.ndarray:
        """The best ``count`` of some rows, by their gains less ``thrift`` times their costs."""
        scores = gains - thrift * max(gains.std(), 1) * self._costs(bit)
        rows = _largest(rows, scores, count)
        return rows[np.argsort(-scores[rows])]


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _largest(rows: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    return rows[np.argpartition(scores[rows], -count)[-count:]] if len(rows) > count else rows


def _best_prefix(error: np.ndarray, terms: np.ndarray) -> int:
    """How many of the terms, taken in order, leave the least energy."""
    left = error - 2 * np.cumsum(terms, axis=0)
    return int(np.append(error @ error, _squared_norms(left)).argmin())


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
