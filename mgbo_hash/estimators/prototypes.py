"""Prototypes: the part of the solver's codes that the classes explain."""

from itertools import chain, combinations

import numpy as np
from scipy import linalg, sparse

SPREADING_STEPS = 30
# A class whose code is taken tries flips among this many of its least certain bits.
DOUBTFUL_BITS = 10


def class_prototypes(labels: sparse.csr_array, codes: np.ndarray, ridge: float) -> np.ndarray:
    """A real-valued code for each class, from its mean code; their signs differ where they can."""
    sizes = np.bincount(labels.indices, minlength=labels.shape[1])
    means = (labels.T @ codes) / (sizes + ridge)[:, None]
    if 1 < len(means) <= codes.shape[1] + 1:
        means = _spread(means)
    return _separate(means, np.argsort(-sizes, kind="stable")).astype(np.float32)


def _spread(means: np.ndarray) -> np.ndarray:
    """Make the classes equidistant and the bits equally telling, by alternating projections.

    With bits to spare, the solver puts the labels into a few of them. The faint means of the
    others would all split the classes in much the same way.
    """
    for _ in range(SPREADING_STEPS):
        means = means / np.maximum(np.linalg.norm(means, axis=0), 1e-12)
        left, _, right = linalg.svd(means - means.mean(axis=0), full_matrices=False)
        rank = len(means) - 1
        means = left[:, :rank] @ right[:rank]
    return means


def _separate(means: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give each class in turn the nearest signs that no earlier class has, while any are left."""
    taken: set[bytes] = set()
    for mean in (means[index] for index in order[: 2 ** min(means.shape[1], 40)]):
        doubtful = np.argsort(np.abs(mean))[:DOUBTFUL_BITS].tolist()
        options = chain.from_iterable(combinations(doubtful, k) for k in range(len(doubtful) + 1))
        for flipped in map(list, options):
            bits = mean >= 0
            bits[flipped] ^= True
            if bits.tobytes() not in taken:
                taken.add(bits.tobytes())
                mean[flipped] = np.where(bits[flipped], 1, -1) * np.abs(mean).mean()
                break
    return means
