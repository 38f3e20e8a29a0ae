"""The linear affinity: solve on the inner products of the rows, and fit a plane to each bit."""

import numpy as np

from mgbo_hash._support.progress import stage
from mgbo_hash.features.reduction import Dimensions
from mgbo_hash.features.sampling import distinct_rows
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.factors import linear_factor
from mgbo_hash.hashers.linear.hyperplanes import (
    PART_ROWS,
    SAMPLE_ROWS,
    fit_hyperplanes,
    warm_hyperplanes,
)
from mgbo_hash.hashers.parameters import DENSE_DIMENSIONS, SPARSE_DIMENSIONS
from mgbo_hash.hashers.records import Inputs, Solution, Steps
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs

# The linear affinity keeps two directions for each bit, up to this many.
MAX_LINEAR_DIMENSIONS = 512
# Of those, the solver is given this many beyond one for each bit.
SPARE_DIMENSIONS = 32


def learn_hyperplanes(inputs: Inputs, steps: Steps) -> tuple[Solution, HashFunction]:
    """The solver's run on the training rows, and their hash function."""
    rng = steps.rng
    usual_width = (SPARSE_DIMENSIONS if inputs.scaled.is_sparse else DENSE_DIMENSIONS).most
    width = min(max(2 * steps.n_bits, usual_width), MAX_LINEAR_DIMENSIONS)
    reduction, points = steps.reduce(inputs.scaled, Dimensions(width, width), for_anchors=False)
    distinct, copies = distinct_rows(points, rng)
    rows = rng.permutation(distinct)[:SAMPLE_ROWS]
    sample = points[rows]

    planes = None
    start = None
    if inputs.previous is not None:
        planes = warm_hyperplanes(sample[:PART_ROWS], inputs.old_values(rows[:PART_ROWS]), rng)
        start = signs(planes(points))
    leading = np.ascontiguousarray(points[:, : steps.n_bits + SPARE_DIMENSIONS])
    solution = steps.solve(LowRank(linear_factor(leading, copies)), len(points), start=start)

    if planes is None:
        with stage("hash function", steps.verbose):
            planes = fit_hyperplanes(sample, solution.training_codes_[rows], rng)
    return solution, planes.after(reduction)
