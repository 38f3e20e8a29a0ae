"""From an objective to binary codes: start, rising rho, rounding and repair."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mgbo_hash._support.aliases import Seed
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.checks import (
    as_generator,
    check_flag,
    check_integer,
    check_memory,
    check_option,
)
from mgbo_hash._support.progress import stage
from mgbo_hash.optimize.conditioning import check_gradient, condition
from mgbo_hash.optimize.continuation import descend_in_stages
from mgbo_hash.optimize.descent import check_settings, copy_start, descend, tolerance
from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import LowRank, Objective, Quadratic
from mgbo_hash.optimize.problem import PenalizedProblem
from mgbo_hash.optimize.result import Result, signs, summarize
from mgbo_hash.optimize.rounding.repair import repair_codes
from mgbo_hash.optimize.start import add_noise, relaxed_start, turn_toward_corners

# The norm is estimated from below. In this range it may truly be 1, as Algorithm 1 assumes.
UNIT_NORMS = (0.25, 1.01)
# The descent holds about this many n x r arrays at a time.
WORKING_ARRAYS = 8


@serial_blas
def solve(
    objective: Objective,
    n_samples: int,
    n_bits: int,
    *,
    balance: bool | ArrayLike = True,
    rho: float = 10.0,
    gamma: float = 0.2,
    x0: ArrayLike | None = None,
    init: str = "relaxed",
    continuation: bool = True,
    repair: bool | str = True,
    random_state: Seed = None,
    tol: float | None = None,
    max_iter: int = 500,
    retraction: str = "qr",
    verbose: bool = False,
) -> Result:
    """Find codes B with ``B'B = nI`` and ``B'v = 0`` that make ``objective(B / sqrt(n))`` small.

    It starts near the optimum without the box, runs Algorithm 1 in five stages of rising rho,
    rounds to signs, and flips cheap bits until the constraints hold as nearly as it can make them.
    The first stage is weak whatever rho is, and a very strong rho gets a short sixth stage.
    If a stage lets the iterate gather on a few rows, it is tried again with a stronger rho.
    But under the QR retraction, a `LowRank` problem of 4,096 rows or more takes a few steps with
    momentum in each stage, and only its last stage ends with Algorithm 1.

    Parameters
    ----------
    objective : callable
        ``X -> (value, gradient)``, for X of shape (n_samples, n_bits) with unit columns.
    n_samples, n_bits : int
        The shape of the codes. ``n_bits < n_samples``, or equal where ``v = 0``.
    balance : bool or array-like of shape (n_samples,), default=True
        True for ``v = e``, False for ``v = 0``, or the vector ``v``.
    rho : float, default=10.0
        The final weight of the box penalty, in units of the objective's spectral norm, so that it
        means the same for every objective.
    gamma : float, default=0.2
        The smoothing of that penalty.
    x0 : array-like of shape (n_samples, n_bits) or None, default=None
        A start of your own, such as earlier codes. It also sets the dtype of the descent.
    init : {"relaxed", "random"}, default="relaxed"
        The start, without ``x0``: the optimum without the box, or a uniform point of the manifold.
    continuation : bool, default=True
        False runs Algorithm 1 once, as `mgbo` does, at the full rho and to its own end. With
        ``init="random"`` and ``repair=False``, that is Algorithm 1 as published.
    repair : bool or "exact", default=True
        True balances the codes, and makes them exactly orthogonal where that costs little. "exact"
        tries at any length and cost, and warns if it fails. False leaves the plain signs of ``x``,
        as in the paper.
    random_state : int, RandomState, Generator or None, default=None
    tol : float or None, default=None
        A stage ends at this gradient norm, in the same units as rho, if it has not settled
        before. None means ``1e-5 * sqrt(n_samples)``.
    max_iter : int, default=500
        The most iterations in all stages together.
    retraction : {"qr", "polar", "cayley", "exp"}, default="qr"
    verbose : bool, default=False
        Show each stage with its time.

    Returns
    -------
    Result
        Values and gradient norms are in the objective's own units.

    Examples
    --------
    >>> import numpy as np
    >>> F = np.random.default_rng(0).normal(size=(64, 6))
    >>> B = solve(LowRank(F), 64, 4, random_state=0).codes.astype(int)
    >>> B.sum(axis=0).tolist(), np.array_equal(B.T @ B, 64 * np.eye(4))
    ([0, 0, 0, 0], True)
    """
    check_integer("n_samples", n_samples, 1)
    check_integer("n_bits", n_bits, 1)
    check_settings(rho, gamma, tol, max_iter, retraction)
    check_stages(init, continuation, repair)
    n_samples = int(n_samples)
    n_bits = int(n_bits)
    max_iter = int(max_iter)
    rng = as_generator(random_state)
    dtype = objective.dtype if isinstance(objective, LowRank | Quadratic) else np.dtype(np.float64)
    if x0 is not None:
        x0 = copy_start(x0)
        dtype = x0.dtype
        if x0.shape != (n_samples, n_bits):
            raise ValueError(f"x0 must have shape {(n_samples, n_bits)}; got {x0.shape}.")
    check_size(n_samples, n_bits, dtype, "Lower n_samples or n_bits.")
    manifold = Manifold(n_samples, n_bits, balance)

    with stage("start", verbose):
        if x0 is None and init == "random":
            x0 = manifold.random_point(rng, dtype)
        x = None if x0 is None else manifold.orthonormalize(x0)
        check_gradient(objective, manifold, dtype)
        conditioned = condition(objective, manifold, rng, dtype)
        objective = conditioned.objective
        norm = conditioned.norm
        if x is None:
            x = turn_toward_corners(relaxed_start(objective, manifold, norm, rng, dtype), rng)
        if continuation or x0 is None:
            x = add_noise(x, manifold, rng)

    if not continuation and UNIT_NORMS[0] <= norm <= UNIT_NORMS[1]:
        norm = 1.0
    problem = PenalizedProblem(objective, manifold, float(rho * norm), float(gamma), retraction)
    scaled_tol = norm * tolerance(tol, n_samples)
    if continuation:
        x, records, stop_reason = descend_in_stages(
            problem, x, norm=norm, tol=scaled_tol, max_iter=max_iter, verbose=verbose
        )
    else:
        with stage("descent", verbose):
            x, records, stop_reason = descend(problem, x, scaled_tol, max_iter)

    codes = signs(x)
    if repair:
        with stage("repair", verbose):
            codes = repair_codes(codes, objective, manifold, dtype, rng, exact=repair == "exact")
    records = [conditioned.restore(record, n_bits) for record in records]
    for record in records:  # The rounding gives back the very rho that the user passed.
        record["rho"] = float(f"{record['rho'] / norm:.14g}")
    result = summarize(objective, x, codes, records, stop_reason)
    return replace(result, objective=conditioned.restore_value(result.objective, n_bits))


def check_stages(init: object, continuation: object, repair: object) -> None:
    """Check the arguments that choose what surrounds Algorithm 1."""
    check_option("init", init, ("relaxed", "random"))
    check_flag("continuation", continuation)
    is_exact = isinstance(repair, str) and repair == "exact"
    if not is_exact and not isinstance(repair, bool | np.bool_):
        raise TypeError(f'repair must be True, False or "exact"; got {repair!r}.')


def check_size(n_samples: int, n_bits: int, dtype: DTypeLike, remedy: str) -> None:
    """Refuse a problem whose working arrays would exhaust memory."""
    n_bytes = WORKING_ARRAYS * int(n_samples) * int(n_bits) * np.dtype(dtype).itemsize
    check_memory(n_bytes, f"Solving for {n_samples:,} rows of {n_bits:,} bits", remedy)
