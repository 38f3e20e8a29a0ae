"""What the solvers return."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mgbo_hash.optimize.objectives import Objective, evaluate

StopReason = Literal["tolerance", "settled", "max_iter", "stalled", "callback"]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `mgbo` or `solve`.

    Attributes
    ----------
    x : ndarray of shape (n, r)
        The last point on the manifold.
    codes : int8 ndarray of shape (n, r)
        The signs of ``x`` (+1 for 0), after the repair if there was one.
    objective : float
        The objective at ``codes / sqrt(n)``.
    value : float
        The objective plus the penalty at ``x``: what the descent minimises.
    grad_norm : float
        The norm of the Riemannian gradient of ``value``.
    n_iter : int
    stop_reason : str
        "tolerance": ``grad_norm`` met ``tol``. "settled" (`solve` only): signs and value all but
        stopped changing. "stalled": no step that the dtype can resolve lowers ``value``. Otherwise
        "max_iter" or "callback".
    history : dict of ndarrays of shape (n_iter,)
        "value", "objective" (at the iterate), "grad_norm", "step" and "rho" of each iteration.
    """

    x: np.ndarray
    codes: np.ndarray
    objective: float
    value: float
    grad_norm: float
    n_iter: int
    stop_reason: StopReason
    history: dict[str, np.ndarray]


def signs(values: np.ndarray) -> np.ndarray:
    """Round to int8 -1 and +1. Zero becomes +1, here and everywhere in the package."""
    codes = (values >= 0).view(np.int8)
    codes += codes
    codes -= 1
    return codes


def unit_scale(codes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """``X = B / sqrt(n)``."""
    return np.multiply(codes, len(codes) ** -0.5, dtype=dtype)


def summarize(
    objective: Objective,
    x: np.ndarray,
    codes: np.ndarray,
    records: list[dict[str, float]],
    stop_reason: StopReason,
) -> Result:
    """Gather the records of a descent that ended at ``x``."""
    return Result(
        x=x,
        codes=codes,
        objective=evaluate(objective, unit_scale(codes, x.dtype))[0],
        value=records[-1]["value"],
        grad_norm=records[-1]["grad_norm"],
        n_iter=len(records),
        stop_reason=stop_reason,
        history={name: np.array([record[name] for record in records]) for name in records[0]},
    )
