"""The penalty for leaving the box ``[-c, c]``: its l1 distance h, smoothed by a Moreau envelope."""

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.checks import check_real


def box_prox(x: ArrayLike, bound: float, gamma: float) -> np.ndarray:
    """The proximal map ``argmin_z h(z) + ||z - x||^2 / (2 gamma)``.

    Parameters
    ----------
    x : array-like of any shape
    bound : float
        Half the side of the box, ``1 / sqrt(n)`` in MGBO.
    gamma : float
        The width of the smoothing, above 0.

    Returns
    -------
    ndarray of the shape of ``x``

    Examples
    --------
    >>> box_prox([0.5, 1.25, -3.0], bound=1, gamma=0.5)
    array([ 0.5,  1. , -2.5])
    """
    x = _checked(x, bound, gamma)
    return x - envelope_and_pull(x, bound, gamma)[1]


def box_envelope(x: ArrayLike, bound: float, gamma: float) -> tuple[float, np.ndarray]:
    """The Moreau envelope ``min_z h(z) + ||z - x||^2 / (2 gamma)``, and its gradient.

    Parameters
    ----------
    x : array-like of any shape
    bound : float
        Half the side of the box, ``1 / sqrt(n)`` in MGBO.
    gamma : float
        The width of the smoothing, above 0.

    Returns
    -------
    value : float
    gradient : ndarray of the shape of ``x``

    Examples
    --------
    >>> box_envelope([0.5, 1.25, -3.0], bound=1, gamma=0.5)
    (1.8125, array([ 0. ,  0.5, -1. ]))
    """
    value, pull = envelope_and_pull(_checked(x, bound, gamma), bound, gamma)
    return value, pull / gamma


def envelope_and_pull(x: np.ndarray, bound: float, gamma: float) -> tuple[float, np.ndarray]:
    """The envelope, and ``x - prox(x)``, which is gamma times its gradient."""
    excess = x.clip(-bound, bound)
    np.subtract(x, excess, out=excess)
    squares = float(np.vdot(excess, excess))
    if squares <= gamma * gamma:  # No entry reaches the linear part: the usual case at large n.
        return squares / (2 * gamma), excess
    pull = excess.clip(-gamma, gamma)
    return float(np.vdot(pull, excess - pull / 2)) / gamma, pull


def _checked(x: ArrayLike, bound: float, gamma: float) -> np.ndarray:
    check_real("bound", bound, allow_zero=True)
    check_real("gamma", gamma, allow_zero=False)
    array = np.atleast_1d(x)
    return array if array.dtype.kind == "f" else array.astype(np.float64)
