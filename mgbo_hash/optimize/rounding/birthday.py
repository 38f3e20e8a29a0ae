"""Wagner's generalised birthday algorithm: a set of vectors that has a given sum.

Each level pairs up the last level's sums so that a few more columns cancel. Of those pairs the
shortest are kept, since they are the likeliest to cancel later. The hashes are linear, so that of a
sum is the sum of the hashes.
"""

import numpy as np

# A level forms this many times the pairs that it keeps.
OVERSAMPLING = 4
# The most sets that one level offers.
MAX_SETS = 256


def sets_with_sum(
    terms: np.ndarray, target: np.ndarray, list_size: int, n_levels: int, rng: np.random.Generator
) -> np.ndarray:
    """Sets of the int8 (n, m) terms that add up to the int64 (m,) target; perhaps none.

    Each row of the result holds one set's numbers. Each level keeps ``list_size`` sums.
    """
    factors = rng.integers(2**40, size=len(target))
    sums, rest, keys, goal = terms, target, _hashes(terms, factors), target @ factors
    parents: list[np.ndarray] = []
    taken = np.empty(0, np.intp)
    for level in range(n_levels):
        sets = _members(_pairs(keys, goal, MAX_SETS), parents)
        sets = np.hstack([sets, np.tile(taken, (len(sets), 1))])
        sets = sets[np.diff(np.sort(sets)).all(axis=1) & (terms[sets].sum(axis=1) == target).all(1)]
        if len(sets) or level == n_levels - 1 or len(sums) < 2:
            break
        # Short sums cannot reach a long target, so a level may first give one sum toward it.
        gains = 2 * _hashes(sums, rest) - _lengths(sums)
        if level and 0 < gains[best := gains.argmax()] < rest @ rest:
            taken = np.append(taken, _members(np.array([[best]]), parents))
            rest, goal = rest - sums[best], goal - keys[best]

        columns = _columns_to_cancel(sums, rest, OVERSAMPLING * list_size, rng)
        hashes = _hashes(sums.take(columns, axis=1), factors[: len(columns)])
        pairs = _pairs(hashes, 0, OVERSAMPLING * list_size)
        others = np.delete(np.arange(len(rest)), columns)
        sums, rest = sums.take(others, axis=1), rest[others]
        sums = sums.take(pairs[:, 0], axis=0) + sums.take(pairs[:, 1], axis=0)
        keys = keys[pairs[:, 0]] + keys[pairs[:, 1]]
        # One sort ranks the sums by length, and shows those that are zero or repeated.
        ranks = _lengths(sums).astype(np.int64) << 48 | keys & 2**48 - 1
        order = np.argsort(ranks)
        kept = order[np.diff(ranks[order], prepend=0) > 0][:list_size]
        sums, keys = sums.take(kept, axis=0), keys[kept]
        parents.append(pairs[kept])
    return sets


def _columns_to_cancel(
    sums: np.ndarray, target: np.ndarray, n_pairs: int, rng: np.random.Generator
) -> np.ndarray:
    """As many columns with a target of zero as should still cancel in ``n_pairs`` pairs."""
    free = rng.permutation(np.flatnonzero(target == 0))
    variances = np.square(sums[:: len(sums) // 256 + 1, free], dtype=float).mean(axis=0)
    # The normal density at zero, for values that are 2 apart.
    probabilities = np.maximum(np.pi * variances, 1) ** -0.5
    return free[probabilities.cumprod() * len(sums) ** 2 / 2 >= n_pairs]


def _pairs(keys: np.ndarray, goal: int, most: int) -> np.ndarray:
    """The (n_pairs, 2) places of keys that add up to the goal, evenly thinned to ``most``."""
    order = np.argsort(keys)
    keys = keys[order]
    wanted = goal - keys[: keys.searchsorted(goal // 2, "right")]
    starts = np.maximum(keys.searchsorted(wanted), np.arange(1, len(wanted) + 1))
    counts = np.maximum(keys.searchsorted(wanted, "right") - starts, 0)
    if counts.sum() > most:  # The cap keeps a few crowded keys from giving all the pairs.
        counts = np.minimum(counts, 2 * most // np.count_nonzero(counts) + 1)
    if counts.sum() > most:
        counts = np.diff(counts.cumsum() * most // counts.sum(), prepend=0)
    first = np.repeat(np.arange(len(counts)), counts)
    second = np.arange(len(first)) + (starts + counts - counts.cumsum())[first]
    return np.column_stack([order[first], order[second]])


def _members(places: np.ndarray, parents: list[np.ndarray]) -> np.ndarray:
    """The terms behind each row of places in the last level's list."""
    for pairs in reversed(parents):
        places = pairs[places].reshape(len(places), 2 * places.shape[1])
    return places


def _hashes(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j->i", vectors, factors)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors, dtype=np.int16)
