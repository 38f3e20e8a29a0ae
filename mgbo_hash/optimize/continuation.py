"""Continuation: Algorithm 1 in stages of rising rho, so that the objective chooses the signs."""

from dataclasses import replace

import numpy as np

from mgbo_hash._support.progress import stage
from mgbo_hash.optimize.descent import descend
from mgbo_hash.optimize.momentum import HeavyBall, suits
from mgbo_hash.optimize.problem import PenalizedProblem
from mgbo_hash.optimize.result import StopReason
from mgbo_hash.optimize.stopping import StageHasEnded

# The fractions of their last rho that the stages may have. Most problems use every second one.
RHO_FRACTIONS = np.geomspace(0.01, 1, 9).tolist()
# By this rho / gamma the signs are chosen. Stages that ended far above it would begin too stiff,
# and freeze the signs of the start.
SETTLING_STIFFNESS = 50.0
# A narrower gamma is widened to this, or as far as rho allows. At a kink, the descent would stall.
SETTLING_GAMMA = 0.2
# A stiffer penalty only draws the last entries into the box, which takes this many iterations.
STIFF_ITERATIONS = 20

Descent = tuple[np.ndarray, list[dict[str, float]], StopReason]


def descend_in_stages(
    final: PenalizedProblem, x: np.ndarray, *, norm: float, tol: float, max_iter: int, verbose: bool
) -> Descent:
    """Descend from the (n, r) point x; return the end, the records of all stages, and why.

    The first stage is weak, however strong the final rho is. ``norm`` is the objective's spectral
    norm.
    """
    if final.rho / norm / final.gamma <= 2 * SETTLING_STIFFNESS:
        return _choose_signs(final, x, norm=norm, tol=tol, max_iter=max_iter, verbose=verbose)

    rho = min(final.rho / norm, SETTLING_STIFFNESS * max(final.gamma, SETTLING_GAMMA))
    settling = replace(final, rho=rho * norm, gamma=rho / SETTLING_STIFFNESS)
    n_stiff = min(STIFF_ITERATIONS, max_iter // 5 + 1)
    x, records, stop_reason = _choose_signs(
        settling, x, norm=norm, tol=tol, max_iter=max_iter - n_stiff, verbose=verbose
    )
    with stage(f"descent, rho = {final.rho / norm:.3g}", verbose):
        x, stiff_records, stiff_reason = descend(final, x, tol, n_stiff)
    if stiff_reason == "max_iter" and stop_reason != "max_iter":
        stiff_reason = "settled"
    return x, records + stiff_records, stiff_reason


def _choose_signs(
    final: PenalizedProblem, x: np.ndarray, *, norm: float, tol: float, max_iter: int, verbose: bool
) -> Descent:
    """The stages from a hundredth of a problem's rho to all of it.

    A stage whose iterate localizes is undone, and tried again with the very next rho. The best
    codes come from the weakest rho that holds the iterate, since a stronger one freezes the signs.
    """
    records: list[dict[str, float]] = []
    stop_reason: StopReason = "max_iter"
    ball = HeavyBall(x, norm) if suits(final.objective, len(x), final.retraction) else None

    fractions = RHO_FRACTIONS
    while fractions:
        problem = replace(final, rho=fractions[0] * final.rho)
        is_last = len(fractions) == 1
        n_stages_left = len(fractions) // 2 + 1
        budget = (max_iter - len(records)) // n_stages_left
        has_localized = False

        with stage(f"descent, rho = {problem.rho / norm:.3g}", verbose, budget) as tick:
            value = np.inf
            if ball is not None:
                # The last iteration of all is left to Algorithm 1.
                rolled = ball.roll(problem, tol, budget - 1 if is_last else budget, tick)
                records += rolled
                budget -= len(rolled)
                value = rolled[-1]["value"] if rolled else np.inf
                x = ball.x
            if ball is None or is_last:
                ball = None  # Frees an n x r array.
                has_ended = StageHasEnded(x, value, norm, tick, is_last=is_last)
                end, descended, stop_reason = descend(problem, x, tol, budget, has_ended)
                records += descended
                has_localized = has_ended.has_localized
                if not has_localized:
                    x = end
                del end

        # Skip one rho after a sound stage, but never the final one.
        n_passed = 1 if has_localized or len(fractions) == 2 else 2
        fractions = fractions[n_passed:]
    return x, records, "settled" if stop_reason == "callback" else stop_reason
