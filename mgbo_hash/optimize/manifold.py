"""The restricted Stiefel manifold: orthonormal columns that are also orthogonal to a vector."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mgbo_hash._support.checks import as_generator, check_integer, check_option
from mgbo_hash.optimize.geometry import RETRACTIONS, Geometry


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
        self._geometry = Geometry(n, r, balance)

    def random_point(self, random_state: Any = None, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Draw a point uniformly.

        Parameters
        ----------
        random_state : int, RandomState, Generator or None, default=None
        dtype : float32 or float64, default=float64

        Returns
        -------
        ndarray of shape (n, r)
        """
        return self._geometry.random_point(as_generator(random_state), dtype)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Project a matrix onto the tangent space at a point.

        Parameters
        ----------
        point, vector : ndarray of shape (n, r)

        Returns
        -------
        ndarray of shape (n, r)
        """
        return self._geometry.projection(*self._check_pair(point, vector, "vector"))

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
        return self._geometry.retract_step(point, tangent_vector, 1.0, method)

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
