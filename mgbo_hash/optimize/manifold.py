"""The restricted Stiefel manifold: orthonormal columns that are also orthogonal to a vector.

`RestrictedStiefel` checks its arguments for users. `Manifold` does the work, in row blocks.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import linalg

from mgbo_hash._support.aliases import Seed
from mgbo_hash._support.blocks import map_blocks, row_blocks, sum_blocks
from mgbo_hash._support.checks import as_generator, check_integer, check_option
from mgbo_hash._support.containers import check_unmasked

RETRACTIONS = ("qr", "polar", "cayley", "exp")
# Cholesky QR loses orthogonality as the square of the condition number; this costs two digits.
MAX_CHOLESKY_CONDITION = 10.0


class RestrictedStiefel:
    """The n x r matrices X with ``X'X = I`` and ``X'v = 0``.

    No method forms an n x n matrix or changes its arguments. Results have the point's dtype.

    Parameters
    ----------
    n, r : int
        Rows and columns. ``r`` is at most ``n - 1``, or ``n`` where ``v = 0``.
    balance : bool or array-like of shape (n,), default=True
        True for ``v = e`` (all ones), False for ``v = 0``, or the vector ``v``.

    Examples
    --------
    >>> import numpy as np
    >>> manifold = RestrictedStiefel(100, 4)
    >>> point = manifold.random_point(0)
    >>> moved = manifold.retraction(point, manifold.projection(point, np.eye(100, 4)))
    >>> np.allclose(moved.T @ moved, np.eye(4)), np.allclose(moved.sum(axis=0), 0)
    (True, True)
    """

    def __init__(self, n: int, r: int, balance: bool | ArrayLike = True) -> None:
        check_integer("n", n, 1)
        check_integer("r", r, 1)
        self.n = n
        self.r = r
        self._manifold = Manifold(n, r, balance)

    def random_point(self, random_state: Seed = None, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Draw a point uniformly.

        Parameters
        ----------
        random_state : int, RandomState, Generator or None, default=None
        dtype : float32 or float64, default=float64

        Returns
        -------
        ndarray of shape (n, r)
        """
        return self._manifold.random_point(as_generator(random_state), dtype)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Project a matrix onto the tangent space at a point.

        Parameters
        ----------
        point, vector : ndarray of shape (n, r)

        Returns
        -------
        ndarray of shape (n, r)
        """
        return self._manifold.projection(*self._check_pair(point, vector, "vector"))

    def retraction(
        self, point: np.ndarray, tangent_vector: np.ndarray, method: str = "qr"
    ) -> np.ndarray:
        """Move from a point along a tangent vector, and stay on the manifold.

        Parameters
        ----------
        point, tangent_vector : ndarray of shape (n, r)
        method : {"qr", "polar", "cayley", "exp"}, default="qr"
            "exp" follows the geodesic of the Euclidean metric. "qr" is the fastest.

        Returns
        -------
        ndarray of shape (n, r)
        """
        check_option("method", method, RETRACTIONS)
        point, tangent_vector = self._check_pair(point, tangent_vector, "tangent_vector")
        return self._manifold.retract_step(point, tangent_vector, 1.0, method)

    def _check_pair(self, point: Any, other: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
        point = np.asarray(point)
        point = point.astype(np.result_type(point, np.float32), copy=False)
        other = np.asarray(other, dtype=point.dtype)
        if not point.shape == other.shape == (self.n, self.r):
            raise ValueError(
                f"point and {name} must have shape {(self.n, self.r)}; "
                f"got {point.shape} and {other.shape}."
            )
        return point, other


class Manifold:
    """The n x r matrices X with ``X'X = I`` and ``X'v = 0``. Methods trust their arguments."""

    def __init__(self, n: int, r: int, balance: bool | ArrayLike) -> None:
        self.n = int(n)
        self.r = int(r)
        self.normal = _unit_normal(balance, self.n)
        self._is_uniform = bool(np.ptp(self.normal) == 0)
        self._blocks = row_blocks(self.n)
        room = self.n - bool(self.normal.any())
        if r > room:
            raise ValueError(
                f"{n} rows have room for at most {room} orthogonal columns (bits); got {r}."
            )

    def random_point(self, rng: np.random.Generator, dtype: Any) -> np.ndarray:
        """A point drawn uniformly."""
        return self.orthonormalize(rng.standard_normal((self.n, self.r), dtype=dtype))

    def projection(self, point: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The part of an (n, r) Z that is tangent at X: ``Z - X (X'Z + Z'X) / 2 - vv'Z``."""
        all_rows = slice(None)
        overlap, along_v = self.moments(point, matrix, all_rows)
        return matrix - self.normal_part(point, overlap, along_v, all_rows)

    def retract_step(
        self, point: np.ndarray, direction: np.ndarray, step: float, method: str
    ) -> np.ndarray:
        """Retract ``step * direction``, with ``X'X = I`` and ``X'v = 0`` imposed afresh."""
        if method != "qr":
            # These formulas trust that the point is on the manifold, so their errors would add up.
            curve = {"polar": _polar, "cayley": _cayley, "exp": _geodesic}[method]
            return self.orthonormalize(curve(point, step * direction).astype(point.dtype))
        moved = np.empty_like(point)

        def advance(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            np.multiply(direction[rows], step, out=moved[rows])
            moved[rows] += point[rows]
            return self.moments(moved[rows], moved[rows], rows)

        gram, along_v = sum_blocks(advance, self._blocks)
        return self._q_factor(moved, gram, along_v)

    def orthonormalize(self, matrix: np.ndarray) -> np.ndarray:
        """Overwrite a matrix with the Q factor of its part orthogonal to v."""

        def moments(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            return self.moments(matrix[rows], matrix[rows], rows)

        gram, along_v = sum_blocks(moments, self._blocks)
        return self._q_factor(matrix, gram, along_v)

    def _q_factor(self, matrix: np.ndarray, gram: np.ndarray, along_v: np.ndarray) -> np.ndarray:
        """Cholesky QR in place, given the matrix's moments; Householder QR where that is unsafe."""
        inverse = _inverse_cholesky(gram, along_v)
        if inverse is None:
            return self._householder(matrix)
        inverse = inverse.astype(matrix.dtype)
        # A part along v below rounding error cannot be taken out, and trying would cost a pass.
        is_off_balance = np.abs(along_v @ inverse).max() > np.finfo(matrix.dtype).eps

        def finish(rows: slice) -> None:
            block = matrix[rows]
            source = (
                block - self._along_normal(along_v, rows, block) if is_off_balance else block.copy()
            )
            np.matmul(source, inverse, out=block)

        map_blocks(finish, self._blocks)
        return matrix

    def _householder(self, matrix: np.ndarray) -> np.ndarray:
        # With v as the first column, even the columns that fill up a short rank are normal to it.
        columns = np.column_stack([self.normal, matrix]) if self.normal.any() else matrix
        q, r = np.linalg.qr(columns.astype(np.float64, copy=False))
        matrix[:] = (q * np.where(np.diag(r) < 0, -1, 1))[:, -self.r :]
        return matrix

    def moments(
        self, point: np.ndarray, matrix: np.ndarray, rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """What some rows of X and Z add to the (r, r) ``X'Z`` and to the (r,) ``v'Z``."""
        with np.errstate(over="ignore", invalid="ignore"):  # Callers check the sums.
            return point.T @ matrix, self.normal[rows].astype(matrix.dtype) @ matrix

    def normal_part(
        self, point: np.ndarray, overlap: np.ndarray, along_v: np.ndarray, rows: slice
    ) -> np.ndarray:
        """These rows of the part of Z that is normal to the manifold, from Z's summed `moments`."""
        part = point @ ((overlap + overlap.T) / 2).astype(point.dtype)
        part += self._along_normal(along_v, rows, part)
        return part

    def _along_normal(self, amounts: np.ndarray, rows: slice, like: np.ndarray) -> np.ndarray:
        """These rows of ``v amounts'``; one row stands for all where they are equal."""
        normal = self.normal[:1] if self._is_uniform else self.normal[rows]
        return np.outer(normal, amounts).astype(like.dtype)


def _unit_normal(balance: bool | ArrayLike, n: int) -> np.ndarray:
    if isinstance(balance, bool | np.bool_):
        return np.full(n, float(balance) / np.sqrt(n))
    check_unmasked(balance, "balance")
    vector = np.asarray(balance)
    if vector.shape != (n,) or vector.dtype.kind not in "biuf" or not np.isfinite(vector).all():
        raise ValueError(
            f"balance must be True, False or a vector of {n} finite numbers; "
            f"got an array of shape {vector.shape} and dtype {vector.dtype}."
        )
    vector = vector.astype(np.float64)
    return vector / (linalg.norm(vector) or 1.0)


def _inverse_cholesky(gram: np.ndarray, along_v: np.ndarray) -> np.ndarray | None:
    """The inverse of R in ``Z'(I - vv')Z = R'R``; None if it would magnify rounding."""
    if not np.isfinite(gram).all():
        return None
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram - np.outer(along_v, along_v))).T
    except np.linalg.LinAlgError:
        return None
    magnification = np.sqrt(gram.diagonal().mean() * np.square(inverse).sum(axis=0).max())
    return inverse if magnification <= MAX_CHOLESKY_CONDITION else None


def _polar(point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """The nearest orthonormal matrix to ``X + Z``."""
    return linalg.polar(point + tangent)[0]


def _cayley(point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """``(I - W/2)^-1 (I + W/2) X`` for the skew ``W = left right'``, by the Woodbury identity."""
    half = tangent - point @ (point.T @ tangent) / 2
    left = np.hstack([half, point], dtype=np.float64)
    right = np.hstack([point, -half], dtype=np.float64)
    core = np.eye(left.shape[1]) - right.T @ left / 2
    return point + left @ np.linalg.solve(core, right.T @ point)


def _geodesic(point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """``[X, Z] exp([[A, -Z'Z], [I, A]]) [exp(-A); 0]`` for ``A = X'Z`` (Edelman et al.)."""
    r = point.shape[1]
    tangent = tangent.astype(np.float64)
    turn = point.T @ tangent
    turn = (turn - turn.T) / 2
    flow = linalg.expm(np.block([[turn, -tangent.T @ tangent], [np.eye(r), turn]]))
    return np.hstack([point, tangent]) @ (flow[:, :r] @ linalg.expm(-turn))
