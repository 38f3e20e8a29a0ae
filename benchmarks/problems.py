"""The paper's synthetic problem."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

N_COLUMNS = 500


def paper_matrix(n: int, seed: int) -> np.ndarray | LinearOperator:
    """``A = I - Z diag(Z'e) Z'`` for a Gaussian Z, scaled to unit spectral norm.

    Past 1,000 rows it stays in factors, which makes every method quicker alike.
    """
    Z = np.random.default_rng(seed).normal(size=(n, N_COLUMNS))
    weighted = Z * Z.sum(axis=0)
    if n <= 2 * N_COLUMNS:
        A = np.eye(n) - weighted @ Z.T
        return (A + A.T) / (2 * np.abs(np.linalg.eigvalsh(A)).max())
    norm = np.abs(1 - np.linalg.eigvals(Z.T @ weighted)).max()

    def multiply(x: np.ndarray) -> np.ndarray:
        return (x - weighted @ (Z.T @ x)) / norm

    return LinearOperator((n, n), matvec=multiply, matmat=multiply, dtype=np.float64)
