"""SDH and FSDH, and the hash functions that all solvers share in a comparison."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from sklearn.metrics.pairwise import euclidean_distances

from benchmarks.baselines.common import ridge, sign

# The weight of the hash function's fit in the B step.
NU = 1e-5


class Regression:
    """Ridge regression from fixed features of the database, factored once for all targets."""

    def __init__(
        self, features: np.ndarray, query_features: np.ndarray, damping: float = 0.01
    ) -> None:
        mean = features.mean(axis=0)
        self.features, self.query_features = features - mean, query_features - mean
        blocks = np.array_split(self.features, len(features) // 4096 + 1)
        gram = sum((block.T @ block).astype(np.float64) for block in blocks)
        self._factor = linalg.cho_factor(gram + damping * np.eye(len(gram)))

    def __call__(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted values of the queries and of the database."""
        targets = targets.astype(np.float32)
        weights = linalg.cho_solve(self._factor, self.features.T @ targets).astype(np.float32)
        mean = targets.mean(axis=0)
        return self.query_features @ weights + mean, self.features @ weights + mean


def random_anchor_kernel(
    X: np.ndarray, rng: np.random.Generator, n_anchors: int = 1000, width: float = 0.5
) -> Callable[[np.ndarray], np.ndarray]:
    """SDH's features: Gaussian similarities to random rows."""
    anchors = X[rng.choice(len(X), min(n_anchors, len(X)), replace=False)]
    bandwidth = width * float(euclidean_distances(X[:2000], anchors, squared=True).mean())
    return lambda rows: np.exp(-euclidean_distances(rows, anchors, squared=True) / bandwidth)


def sdh(Y: np.ndarray, B: np.ndarray, regression: Regression, n_rounds: int = 5) -> np.ndarray:
    """SDH: regress Y on B, then lower ``||Y - BW||^2`` one bit at a time."""
    B = np.asfortranarray(B.copy())
    for _ in range(n_rounds):
        W = ridge(B, Y, 1.0)
        Q = np.asfortranarray(Y @ W.T + NU * regression(B)[1])
        coupling = W @ W.T
        np.fill_diagonal(coupling, 0)
        for _ in range(10):
            before = B.copy()
            for bit in range(B.shape[1]):
                B[:, bit] = sign(Q[:, bit] - B @ coupling[bit])
            if np.array_equal(B, before):
                break
    return B


def fsdh(Y: np.ndarray, B: np.ndarray, regression: Regression, n_rounds: int = 5) -> np.ndarray:
    """FSDH: regress B on Y, so that the B step is one sign."""
    for _ in range(n_rounds):
        B = sign(Y @ ridge(Y, B, 1.0) + NU * regression(B)[1])
    return B


def supervised_dplm(Y: np.ndarray, B: np.ndarray, n_steps: int = 10) -> np.ndarray:
    """DPLM with its authors' label regression and constants, which were set for 59,000 rows."""
    n, r = B.shape
    orthogonality, balance = 1e3 / 59_000, 1e2 / 59_000
    for _ in range(n_steps):
        W = ridge(B, r * Y, 1.0)
        penalty = orthogonality / n * B @ (B.T @ B) + balance * B.mean(axis=0)
        B = sign(B - ((B @ W - r * Y) @ W.T + penalty) / 0.25)
    return B
