"""Wagner's generalised birthday algorithm: a set of vectors that has a given sum.

Each level pairs up the last level's sums so that a few more columns cancel. Of those pairs the
shortest are kept, since they are the likeliest to cancel later. Sums are compared by a hash that is
linear, so the hash of a sum is the sum of the hashes.
"""

import numpy as np

from mgbo_hash._support.ranges import concatenated_ranges

# A level forms this many times the pairs that it keeps, so that it can choose the short ones.
OVERSAMPLING = 4
# The most sets that one level offers. The caller takes the cheapest.
MAX_SETS = 256
# The low bits of a hash, which share one sort key with a length.
HASH_BITS = 48
# Enough sums to measure the variance of each column.
VARIANCE_ROWS = 256


def sets_with_sum(
    terms: np.ndarray, target: np.ndarray, list_size: int, n_levels: int, rng: np.random.Generator
) -> np.ndarray:
    """Sets of the (n, m) terms, of -1 and +1, that add up to the int64 (m,) target; perhaps none.

    Each row of the result is one set of even size, as indices into ``terms``. Each level keeps
    ``list_size`` sums. Sums are int8, and one that wraps around fails the check of its set.
    """
    factors = rng.integers(2**40, size=len(target))
    sums = terms  # This level's sums, in the columns that have not cancelled yet.
    hashes = _products(terms, factors)  # Of all m columns, also once some have cancelled.
    remainder = target  # What the sums have yet to reach, in those columns.
    remainder_hash = target @ factors
    parents: list[np.ndarray] = []  # For each level, the pair behind each of its sums.
    taken = np.empty(0, np.intp)  # Terms that all sets share.

    for level in range(n_levels):
        sets = _members(_pairs(hashes, remainder_hash, MAX_SETS), parents)
        sets = np.hstack([sets, np.tile(taken, (len(sets), 1))])
        has_no_repeats = np.diff(np.sort(sets)).all(axis=1)
        has_the_sum = (terms[sets].sum(axis=1) == target).all(axis=1)
        sets = sets[has_no_repeats & has_the_sum]
        if len(sets) or level == n_levels - 1 or len(sums) < 2:
            break

        # Short sums cannot reach a long target, so a level may first give one sum toward it.
        gains = 2 * _products(sums, remainder) - _squared_lengths(sums)
        best = gains.argmax()
        if level > 0 and 0 < gains[best] < remainder @ remainder:
            taken = np.append(taken, _members(np.array([[best]]), parents))
            remainder = remainder - sums[best]
            remainder_hash = remainder_hash - hashes[best]

        n_pairs = OVERSAMPLING * list_size
        columns = _columns_to_cancel(sums, remainder, n_pairs, rng)
        # This hash only tests for zero, so any of the random factors serve.
        column_hashes = _products(sums.take(columns, axis=1), factors[: len(columns)])
        pairs = _pairs(column_hashes, 0, n_pairs)
        other_columns = np.delete(np.arange(len(remainder)), columns)
        remainder = remainder[other_columns]
        sums = sums.take(other_columns, axis=1)
        sums = sums.take(pairs[:, 0], axis=0) + sums.take(pairs[:, 1], axis=0)
        hashes = hashes[pairs[:, 0]] + hashes[pairs[:, 1]]

        kept = _shortest(sums, hashes)[:list_size]
        sums = sums.take(kept, axis=0)
        hashes = hashes[kept]
        parents.append(pairs[kept])
    return sets


def _shortest(sums: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """The places of the sums that are neither zero nor repeats, the shortest first."""
    lengths = _squared_lengths(sums).astype(np.int64)
    keys = (lengths << HASH_BITS) | (hashes & (2**HASH_BITS - 1))
    order = np.argsort(keys)
    # A zero sum has the key 0, and so is dropped with the repeats.
    return order[np.diff(keys[order], prepend=0) > 0]


def _columns_to_cancel(
    sums: np.ndarray, target: np.ndarray, n_pairs: int, rng: np.random.Generator
) -> np.ndarray:
    """As many columns with a target of zero as should still cancel in ``n_pairs`` pairs."""
    columns = rng.permutation(np.flatnonzero(target == 0))
    sample = sums[:: len(sums) // VARIANCE_ROWS + 1, columns]
    variances = np.square(sample, dtype=float).mean(axis=0)
    # The normal density at zero, for values that are 2 apart.
    chances = np.maximum(np.pi * variances, 1) ** -0.5
    expected_pairs = chances.cumprod() * len(sums) ** 2 / 2
    return columns[expected_pairs >= n_pairs]


def _pairs(hashes: np.ndarray, goal: int, max_pairs: int) -> np.ndarray:
    """The (n_pairs, 2) places of hashes that add up to the goal, evenly thinned to the limit."""
    order = np.argsort(hashes)
    hashes = hashes[order]
    # The first of a pair is at most half of the goal, and its partners come after it.
    wanted = goal - hashes[: hashes.searchsorted(goal // 2, "right")]
    starts = np.maximum(hashes.searchsorted(wanted), np.arange(1, len(wanted) + 1))
    counts = np.maximum(hashes.searchsorted(wanted, "right") - starts, 0)
    if counts.sum() > max_pairs:  # This cap keeps a few crowded hashes from giving all the pairs.
        counts = np.minimum(counts, 2 * max_pairs // np.count_nonzero(counts) + 1)
    if counts.sum() > max_pairs:  # Scale the counts so that they add up to the limit.
        counts = np.diff(counts.cumsum() * max_pairs // counts.sum(), prepend=0)
    first = np.repeat(np.arange(len(counts)), counts)
    second = concatenated_ranges(starts, counts)
    return np.column_stack([order[first], order[second]])


def _members(places: np.ndarray, parents: list[np.ndarray]) -> np.ndarray:
    """The terms behind each row of places in the last level's list."""
    for pairs in reversed(parents):
        places = pairs[places].reshape(len(places), 2 * places.shape[1])
    return places


def _products(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """``vectors @ factors``, which einsum does sooner for integers."""
    return np.einsum("ij,j->i", vectors, factors)


def _squared_lengths(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors, dtype=np.int16)
