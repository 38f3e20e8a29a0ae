"""What is learned of an objective before the descent: its scale, and if its gradient is off."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from mgbo_hash.optimize.manifold import Manifold
from mgbo_hash.optimize.objectives import LowRank, Objective, Quadratic, check_finite, evaluate

# Enough steps of power iteration to find the norm within a small factor.
POWER_STEPS = 12
# The curvature is measured over this distance, which is long enough for float32.
PROBE_LENGTH = 0.1
# If the eigenvalues straddle zero, the norm is at most twice their greatest distance from their
# mean. A ratio above this means that a multiple of I has been added.
MAX_SHIFT = 3.0
# An objective whose norm is further than this factor from 1 is rescaled, lest float32 overflow.
SAFE_RANGE = 2.0**24
# The steps of the finite difference: the short one limits the error from curvature, and the long
# one that from rounding. Either may pass.
DIFFERENCE_STEPS = (1e-4, 1e-2)
# A difference may be off by this factor. A wrong sign, or a missing factor of 2, is further off.
GRADIENT_TOLERANCE = 1.25


@dataclass(frozen=True)
class Conditioned:
    """The user's objective is ``unit * objective(X) + shift * ||X||^2``.

    ``norm`` is that of ``objective``. It estimates ``||A||`` for ``tr(X'AX)``; in general, half the
    largest curvature or slope.
    """

    objective: Objective
    norm: float
    unit: float = 1.0
    shift: float = 0.0

    def restore_value(self, value: float, n_bits: int) -> float:
        """A value at a point of the manifold, in the user's units."""
        return self.unit * value + self.shift * n_bits

    def restore(self, record: dict[str, float], n_bits: int) -> dict[str, float]:
        """A record of the descent in the user's units."""
        return record | {
            "value": self.restore_value(record["value"], n_bits),
            "objective": self.restore_value(record["objective"], n_bits),
            "grad_norm": self.unit * record["grad_norm"],
            "step": record["step"] / self.unit,
        }


def condition(
    objective: Objective, manifold: Manifold, rng: np.random.Generator, dtype: np.dtype
) -> Conditioned:
    """The same problem without an extreme scale, or a multiple of I that hides its true scale."""
    unit = 1.0
    if isinstance(objective, LowRank):  # Even the first evaluation could overflow.
        factor_unit = _safe_divisor(max(objective.F.max(), -objective.F.min()), SAFE_RANGE**0.5)
        if factor_unit != 1:
            objective = LowRank(objective.F * (1 / factor_unit))
            unit = factor_unit**2
    if isinstance(objective, LowRank | Quadratic):
        manifold = Manifold(manifold.n, 1, manifold.normal)  # All columns see the same matrix.
    norm, mean_eigenvalue = _spectrum(objective, manifold, rng, dtype)
    scale = _safe_divisor(norm, SAFE_RANGE)

    def rescaled(shift: float, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(objective, x)
        value -= shift * np.square(x, dtype=np.float64).sum()
        gradient = gradient - np.multiply(x, 2 * shift, dtype=np.float64)
        return value / scale, gradient / scale

    shift = 0.0
    if abs(mean_eigenvalue) > norm * (1 - 1 / MAX_SHIFT):
        centred_norm, _ = _spectrum(partial(rescaled, mean_eigenvalue), manifold, rng, dtype)
        spread = scale * centred_norm
        if norm > MAX_SHIFT * spread:
            shift = mean_eigenvalue
            # What is left of a pure multiple of I is rounding error, which must not set the scale.
            norm = max(spread, 100 * float(np.finfo(dtype).eps) * norm)
    if scale == 1 and shift == 0:
        return Conditioned(objective, norm or 1.0, unit)
    return Conditioned(
        partial(rescaled, shift), norm / scale, unit=unit * scale, shift=unit * shift
    )


def _safe_divisor(size: float, safe_range: float) -> float:
    """1 for a size within the range, and else the nearest power of two."""
    is_safe = size == 0 or 1 / safe_range <= size <= safe_range
    return 1.0 if is_safe else 2.0 ** round(np.log2(float(size)))


def _spectrum(
    objective: Objective, manifold: Manifold, rng: np.random.Generator, dtype: np.dtype
) -> tuple[float, float]:
    """The spectral norm, by power iteration on the gradient; and about the mean eigenvalue."""
    point = manifold.random_point(rng, dtype)
    gradient = evaluate(objective, point)[1].copy()
    check_finite("gradient", gradient)
    normal = manifold.normal.astype(dtype)

    def without_normal(matrix: np.ndarray) -> np.ndarray:
        return matrix - np.outer(normal, normal @ matrix)

    def length(matrix: np.ndarray) -> float:
        return float(linalg.norm(matrix.ravel()))

    norm = length(without_normal(gradient)) / (2 * manifold.r**0.5)
    probe = manifold.random_point(rng, dtype)
    for _ in range(POWER_STEPS):
        probe = without_normal(probe)
        probe /= length(probe) or 1.0
        probe = evaluate(objective, point + PROBE_LENGTH * probe)[1] - gradient
        check_finite("gradient", probe)
        probe = without_normal(probe)
        norm = max(norm, length(probe) / (2 * PROBE_LENGTH))
    return norm, float(np.vdot(gradient, point)) / (2 * manifold.r)


def check_gradient(objective: Objective, manifold: Manifold, dtype: np.dtype) -> None:
    """Refuse a gradient that a central difference along the manifold belies.

    The point is random, because a start such as binary codes may lie on a kink of the objective.
    """
    if type(objective) is LowRank:
        return
    x = manifold.random_point(np.random.default_rng(0), dtype)
    value, gradient = evaluate(objective, x)
    check_finite("gradient", gradient)
    tangent = manifold.projection(x, gradient)
    claimed = float(linalg.norm(tangent.ravel()))
    # The objective may work in float32, whose rounding would swamp a smaller difference.
    if max(DIFFERENCE_STEPS) * claimed <= 1e-5 * max(abs(value), linalg.norm(gradient.ravel())):
        return
    for length in DIFFERENCE_STEPS:
        step = tangent / claimed * length
        rise = evaluate(objective, x + step)[0] - evaluate(objective, x - step)[0]
        ratio = rise / (2 * length * claimed)
        if 1 / GRADIENT_TOLERANCE < ratio < GRADIENT_TOLERANCE:
            return
    raise ValueError(
        f"The objective's gradient does not match its value: a finite difference is {ratio:.2g} "
        "times what the gradient predicts. Check its sign and its factors."
    )
