"""Minimise any smooth objective over balanced, uncorrelated binary codes.

The problem is ``min f(B / sqrt(n))`` over ``B`` in ``{-1, +1}^(n x r)`` with ``B'B = nI`` and
``B'v = 0``. An objective is any callable ``X -> (value, gradient)``.
"""

from mgbo_hash.optimize.descent import mgbo
from mgbo_hash.optimize.manifold import RestrictedStiefel
from mgbo_hash.optimize.objectives import LowRank, Quadratic
from mgbo_hash.optimize.penalty import box_envelope, box_prox
from mgbo_hash.optimize.result import Result
from mgbo_hash.optimize.solver import solve

__all__ = [
    "LowRank",
    "Quadratic",
    "RestrictedStiefel",
    "Result",
    "box_envelope",
    "box_prox",
    "mgbo",
    "solve",
]
