"""Generated data with awkward labels."""

import numpy as np
from scipy import sparse


def unequal_classes(seed: int, n_rows: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """400 overlapping Gaussian classes in 64 dimensions; the k-th has 1/k of the first's rows."""
    rng = np.random.default_rng(seed)
    share = 1 / np.arange(1, 401)
    y = rng.choice(len(share), n_rows, p=share / share.sum())
    X = rng.normal(size=(len(share), 64))[y] + 1.3 * rng.normal(size=(n_rows, 64))
    return X.astype(np.float32), y


def tagged(seed: int, n_rows: int = 30_000) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are noisy sums of one to three of 40 unequally common tag vectors."""
    rng = np.random.default_rng(seed)
    share = 1 / np.sqrt(np.arange(1, 41))
    Y = np.zeros((n_rows, len(share)), dtype=np.int8)
    for chance in (1.0, 0.6, 0.3):
        rows = np.flatnonzero(rng.random(n_rows) < chance)
        Y[rows, rng.choice(len(share), len(rows), p=share / share.sum())] = 1
    X = Y @ rng.normal(size=(len(share), 64)) + 1.3 * rng.normal(size=(n_rows, 64))
    return X.astype(np.float32), Y


def small_classes(
    n_classes: int, size: int = 5, seed: int = 0, width: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian classes in 64 dimensions, each ``width`` times as wide as their centres' spread."""
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(n_classes), size)
    X = rng.normal(size=(n_classes, 64))[y] + width * rng.normal(size=(len(y), 64))
    return X.astype(np.float32), y


def noisy_clusters(seed: int, n_rows: int = 24_000) -> tuple[np.ndarray, np.ndarray]:
    """150 classes in 10 groups, in 128 dimensions. Each class is 4 clusters under strong noise."""
    rng = np.random.default_rng(seed)
    groups = rng.normal(size=(10, 128))
    classes = np.repeat(groups, 15, axis=0) + 0.8 * rng.normal(size=(150, 128))
    clusters = np.repeat(classes, 4, axis=0) + 0.5 * rng.normal(size=(600, 128))
    cluster_of_row = rng.integers(len(clusters), size=n_rows)
    X = clusters[cluster_of_row] + 2.2 * rng.normal(size=(n_rows, 128))
    return X.astype(np.float32), cluster_of_row // 4


def topics(n_classes: int, size: int = 20, seed: int = 0) -> tuple[sparse.csr_array, np.ndarray]:
    """Texts of 20 words out of 5,000, of which 5 are among their class's 20."""
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(n_classes), size)
    own = rng.integers(5000, size=(n_classes, 20))[y[:, None], rng.integers(20, size=(len(y), 5))]
    words = np.hstack([own, rng.integers(5000, size=(len(y), 15))])
    places = np.repeat(np.arange(len(y)), 20), words.ravel()
    return sparse.csr_array((np.ones(words.size, np.float32), places), (len(y), 5000)), y
