"""Objectives: callables that map the unit-scale X to a value and its Euclidean gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import LinearOperator

from mgbo_hash._support.aliases import Matrix, MatrixLike
from mgbo_hash._support.blocks import BLOCK_ROWS, map_blocks, row_blocks, sum_blocks
from mgbo_hash._support.containers import as_matrix, widen

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
# Some rows' numbers, and those rows of a matrix.
Block = tuple[slice | np.ndarray, Any]

# A row of a dense A is long, so short blocks are enough work for a thread.
DENSE_BLOCK_ROWS = 512


class Quadratic:
    """The objective ``tr(X'AX)``.

    Parameters
    ----------
    A : array-like, sparse matrix or LinearOperator of shape (n, n)
        Only its symmetric part counts. A LinearOperator must itself be symmetric.
        `solve` works in float32 if ``A`` is float32, and otherwise in float64.

    Examples
    --------
    >>> import numpy as np
    >>> value, gradient = Quadratic(np.diag([1.0, 2.0, 3.0]))(np.eye(3, 2))
    >>> value, gradient.shape
    (3.0, (3, 2))
    """

    def __init__(self, A: MatrixLike | LinearOperator) -> None:
        is_operator = isinstance(A, LinearOperator)
        matrix: Any = A if is_operator else _as_matrix("A", A)
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"A must be square; got shape {matrix.shape}.")
        is_symmetric = is_operator or (matrix != matrix.T).sum() == 0
        self.A = matrix if is_symmetric else (matrix + matrix.T) / 2
        self.dtype = working_dtype(matrix.dtype)
        self._blocks = [] if is_operator else _blocks_of(self.A)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the (n, r) gradient at ``x``."""
        _check_rows("A", self.A, x)
        if isinstance(self.A, LinearOperator):
            product = np.asarray(self.A @ x)
            return float(np.sum(x * product, dtype=np.float64)), 2 * product
        x = np.ascontiguousarray(x)  # Or else scipy would copy it for each block.
        gradient = np.empty(x.shape, np.result_type(self.dtype, x.dtype))

        def multiply(block: Block) -> tuple[float]:
            rows, part = block
            product = part @ x
            value = np.sum(x[rows] * product, dtype=np.float64)
            product *= 2
            gradient[rows] = product
            return (value,)

        (value,) = sum_blocks(multiply, self._blocks)
        return float(value), gradient


def _blocks_of(A: Any) -> list[Block]:
    """A symmetric matrix, cut into blocks of rows for the threads."""
    if not sparse.issparse(A):
        return [(rows, A[rows]) for rows in row_blocks(len(A), DENSE_BLOCK_ROWS)]
    # In breadth-first order, rows that follow each other read the same rows of X, which are then in
    # cache. scipy's reverse Cuthill-McKee order would take quadratic time in a hub's degree.
    hub = np.diff(A.indptr).argmax()
    # Unlike a csr_array, a csr_matrix gets the 32-bit indices that older scipy insists on here.
    pattern = sparse.csr_matrix((np.ones(A.nnz), A.indices, A.indptr), A.shape)
    reached = breadth_first_order(pattern, hub, return_predecessors=False)
    others = np.setdiff1d(np.arange(A.shape[0]), reached)
    order = np.concatenate([reached, others])
    return [(order[part], A[order[part]]) for part in row_blocks(len(order))]


class LowRank:
    """The objective ``-||F'X||^2``, which is ``Quadratic(-FF')`` without the n x n matrix.

    Parameters
    ----------
    F : array-like or sparse matrix of shape (n, m)
        `solve` works in float32 if ``F`` is float32, and otherwise in float64.

    Examples
    --------
    >>> import numpy as np
    >>> LowRank([[1.0], [2.0], [3.0]])(np.eye(3, 2))[0]
    -5.0
    """

    def __init__(self, F: MatrixLike) -> None:
        self.F = _as_matrix("F", F)
        self.dtype = self.F.dtype
        n, m = self.F.shape
        # Each block adds an m x r term to F'X; longer blocks keep that cheap beside the product.
        size = max(2 * BLOCK_ROWS, 4 * m) if sparse.issparse(self.F) else BLOCK_ROWS
        self._blocks = [(rows, self.F[rows]) for rows in row_blocks(n, size)]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the (n, r) gradient at ``x``."""
        _check_rows("F", self.F, x)

        def project(block: Block) -> tuple[np.ndarray]:
            rows, factor = block
            return (factor.T @ x[rows],)

        (scores,) = sum_blocks(project, self._blocks)
        weights = (-2 * scores).astype(np.result_type(self.dtype, x.dtype))
        gradient = np.empty(x.shape, weights.dtype)

        def expand(block: tuple[slice, Any]) -> None:
            rows, factor = block
            if isinstance(factor, np.ndarray):
                np.matmul(factor, weights, out=gradient[rows])
            else:
                gradient[rows] = factor @ weights

        map_blocks(expand, self._blocks)
        return -float(np.vdot(scores, scores)), gradient


def evaluate(objective: Objective, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Call an objective on a read-only ``x``, and check the form of its answer."""
    if not callable(objective):
        raise TypeError(
            "objective must be a callable X -> (value, gradient), such as Quadratic(A) or "
            f"LowRank(F); got {type(objective).__name__}."
        )
    view = x.view()
    view.flags.writeable = False
    answer = objective(view)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(
            f"objective must return a pair (value, gradient); got {type(answer).__name__}."
        )
    value = np.asarray(answer[0])
    gradient = np.asarray(answer[1])
    if value.shape != () or gradient.shape != x.shape:
        raise ValueError(
            f"objective must return a scalar value and a gradient of shape {x.shape}; "
            f"got shapes {value.shape} and {gradient.shape}."
        )
    if value.dtype.kind not in "iuf" or gradient.dtype.kind not in "iuf":
        raise TypeError(
            f"objective must return real numbers; got {value.dtype} and {gradient.dtype}."
        )
    check_finite("value", value)
    return float(value), gradient.astype(x.dtype, copy=False)


def check_finite(part: str, numbers: Any) -> None:
    """Refuse NaN or infinity in (numbers computed from) one part of an objective's answer."""
    if not np.isfinite(numbers).all():
        raise ValueError(f"objective must return a finite {part}; got NaN or infinity.")


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 for float32, and float64 for all else."""
    return np.dtype(np.float32 if dtype == np.float32 else np.float64)


def _as_matrix(name: str, matrix: Any) -> Matrix:
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
    else:
        matrix = widen(np.asarray(as_matrix(matrix, name)))
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got dtype {matrix.dtype}.")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix; got shape {matrix.shape}.")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise ValueError(f"{name} must be finite; it contains NaN or infinity.")
    return matrix.astype(working_dtype(matrix.dtype), copy=False)


def _check_rows(name: str, matrix: Any, x: np.ndarray) -> None:
    if matrix.shape[0] != len(x):
        raise ValueError(
            f"{name} must have one row for each of the {len(x)} samples; got shape {matrix.shape}."
        )
