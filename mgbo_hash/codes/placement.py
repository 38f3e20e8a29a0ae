"""New codes that are as far as they can be from some old ones, by local search."""

import numpy as np

from mgbo_hash.optimize.result import signs

# A new code is the best of at most this many local searches from random starts.
MAX_STARTS = 8
# All new classes together get about this many starts, which bounds the time.
TOTAL_STARTS = 512


def distant_codes(old: np.ndarray, n_new: int, rng: np.random.Generator) -> np.ndarray:
    """The (n_new, n_bits) signs that are far from the old codes, and from each other."""
    n_old, n_bits = old.shape
    codes = np.vstack([signs(old), np.zeros((n_new, n_bits))], dtype=np.float32)
    n_starts = min(TOTAL_STARTS // max(n_new, 1) + 1, MAX_STARTS)
    for place in range(n_old, len(codes)):
        starts = rng.choice(np.array([-1, 1], np.float32), (n_starts, n_bits))
        similarities = [_move_away(start, codes[:place]) for start in starts]
        codes[place] = starts[np.argmin(similarities)]
    return codes[n_old:]


def _move_away(code: np.ndarray, others: np.ndarray) -> float:
    """Flip bits of a code, in place, while it gets less similar to (k, n_bits) others.

    The similarity is ``log(sum(exp(others @ code)))``, a smooth maximum, which is returned.
    """
    while True:
        products = others @ code
        terms = np.exp(np.maximum(products - products.max(), -30))
        # A flip multiplies a term by e^-2 where the bits agreed, and by e^2 where they did not.
        # That is cosh(2) - agreement * sinh(2), for an agreement of +1 or -1.
        agreements = code * (terms @ others)
        gains = agreements * np.sinh(2) - terms.sum() * (np.cosh(2) - 1)
        if gains.max() <= 1e-3:
            return float(products.max() + np.log(terms.sum()))
        code[gains.argmax()] *= -1
