"""MGBO: Algorithm 1 of Xiao, Qian and Pan (arXiv 2308.10506)."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.checks import check_integer, check_option, check_real
from mgbo_hash._support.containers import as_matrix, widen
from mgbo_hash.optimize.conditioning import check_gradient
from mgbo_hash.optimize.manifold import RETRACTIONS, Manifold
from mgbo_hash.optimize.objectives import Objective, working_dtype
from mgbo_hash.optimize.problem import PenalizedProblem
from mgbo_hash.optimize.result import Result, StopReason, signs, summarize

# The paper's m, eta, alpha, t_min, t_max and epsilon / sqrt(n).
MEMORY = 5
SHRINK = 0.85
SUFFICIENT_DECREASE = 1e-4
MIN_STEP = 1e-20
MAX_STEP = 1e20
TOLERANCE = 1e-5
# The paper leaves the first step open. A short move of set length suits any scale of objective.
FIRST_MOVE = 0.01
# Past this rho / gamma, squared gradients overflow in float32.
MAX_CURVATURE = 1e15

Callback = Callable[[np.ndarray, dict[str, float]], bool | None]


@serial_blas
def mgbo(
    objective: Objective,
    x0: ArrayLike,
    *,
    balance: bool | ArrayLike = True,
    rho: float = 10.0,
    gamma: float = 0.2,
    tol: float | None = None,
    max_iter: int = 1000,
    retraction: str = "qr",
    callback: Callback | None = None,
) -> Result:
    """Minimise ``objective(X) + rho * envelope(X)`` on the manifold, as published.

    This is Riemannian gradient descent with Barzilai-Borwein steps and a nonmonotone line search.
    From a random start it freezes the signs before the objective has had its say. For good codes,
    use `solve`.

    Parameters
    ----------
    objective : callable
        ``X -> (value, gradient)``, for X of shape (n, r) with unit columns.
    x0 : array-like of shape (n, r)
        The start. QR puts it on the manifold if it is not there. The descent runs in float32 if
        ``x0`` is float32, and otherwise in float64.
    balance : bool or array-like of shape (n,), default=True
        True for ``v = e``, False for ``v = 0``, or the vector ``v`` of the constraint ``X'v = 0``.
    rho : float, default=10.0
        The weight of the penalty for leaving the box ``|X| <= 1 / sqrt(n)``.
    gamma : float, default=0.2
        The smoothing of that penalty.
    tol : float or None, default=None
        Stop at this norm of the Riemannian gradient. None means ``1e-5 * sqrt(n)``.
    max_iter : int, default=1000
    retraction : {"qr", "polar", "cayley", "exp"}, default="qr"
    callback : callable or None, default=None
        Called after each iteration as ``callback(x, record)``, where ``record`` is a dict of that
        iteration's history. It must not change ``x``. Return True to stop.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> from mgbo_hash.optimize import Quadratic
    >>> x0 = np.random.default_rng(0).normal(size=(8, 2))
    >>> result = mgbo(Quadratic(np.diag(np.arange(8.0))), x0, rho=0, balance=False)
    >>> result.stop_reason, round(result.value, 6)
    ('tolerance', 1.0)
    """
    check_settings(rho, gamma, tol, max_iter, retraction)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None; got {callback!r}.")
    x = copy_start(x0)
    manifold = Manifold(x.shape[0], x.shape[1], balance)
    problem = PenalizedProblem(objective, manifold, float(rho), float(gamma), retraction)
    x = manifold.orthonormalize(x)
    check_gradient(objective, manifold, x.dtype)
    x, records, stop_reason = descend(problem, x, tolerance(tol, len(x)), max_iter, callback)
    return summarize(objective, x, signs(x), records, stop_reason)


def descend(
    problem: PenalizedProblem,
    x: np.ndarray,
    tol: float,
    max_iter: int,
    callback: Callback | None = None,
) -> tuple[np.ndarray, list[dict[str, float]], StopReason]:
    """Run Algorithm 1 from a point of the manifold; return its end, its records and why."""
    current = problem.at(x)
    recent_values = deque([current.value], maxlen=MEMORY + 1)
    records: list[dict[str, float]] = []
    step = FIRST_MOVE / (current.grad_norm or 1.0)
    shortest_move = float(np.finfo(x.dtype).eps)

    for _ in range(max_iter):
        step = min(max(step, MIN_STEP), MAX_STEP)
        trial = problem.step(current, step)
        converged = trial.grad_norm <= tol

        slope = SUFFICIENT_DECREASE / 2 * current.grad_norm**2
        while not converged and trial.value > max(recent_values) - step * slope:
            step *= SHRINK
            if step * current.grad_norm <= shortest_move:
                trial = current
                step = 0.0
                break
            del trial  # Frees two n x r arrays for the next one.
            trial = problem.step(current, step)

        current = trial
        recent_values.append(current.value)
        records.append(current.record(step, problem.rho))
        interrupted = callback is not None and callback(current.x, dict(records[-1]))
        if converged:
            return current.x, records, "tolerance"
        if step == 0:
            return current.x, records, "stalled"
        if interrupted:
            return current.x, records, "callback"
        step = current.secant_step or step
    return current.x, records, "max_iter"


def tolerance(tol: float | None, n: int) -> float:
    """The caller's tolerance, or the paper's."""
    return TOLERANCE * n**0.5 if tol is None else float(tol)


def check_settings(
    rho: float, gamma: float, tol: float | None, max_iter: int, retraction: str = "qr"
) -> None:
    """Check the arguments that `mgbo`, `solve` and the estimators share."""
    check_real("rho", rho, allow_zero=True)
    check_real("gamma", gamma, allow_zero=False)
    if rho > MAX_CURVATURE * gamma:
        raise ValueError(f"rho / gamma must be at most {MAX_CURVATURE:g}; got {rho!r} / {gamma!r}.")
    if tol is not None:
        check_real("tol", tol, allow_zero=True)
    check_integer("max_iter", max_iter, 1)
    check_option("retraction", retraction, RETRACTIONS)


def copy_start(x0: ArrayLike) -> np.ndarray:
    """A checked float32 or float64 copy of ``x0``."""
    x = widen(np.asarray(as_matrix(x0, "x0")))
    if x.ndim != 2 or x.size == 0 or x.dtype.kind not in "biuf" or not np.isfinite(x).all():
        raise ValueError(
            "x0 must be a non-empty 2-D array of finite real numbers; "
            f"got shape {x.shape} and dtype {x.dtype}."
        )
    return np.array(x, dtype=working_dtype(x.dtype), order="C")
