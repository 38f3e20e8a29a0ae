"""Codes from a graph of the training rows that the user gives, for rows that have features too."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from mgbo_hash._support.alignment import check_square_aligned
from mgbo_hash._support.containers import is_real, unmasked
from mgbo_hash._support.progress import stage
from mgbo_hash.features.links import check_weights, without_loops
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.extension import fit_hash_function, rbf_anchor_count
from mgbo_hash.hashers.graph.affinity import normalized
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.records import Inputs, Solution
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.optimize import Quadratic
from mgbo_hash.optimize.result import signs

# The two halves of a matrix may differ by this fraction of its largest entry, through rounding.
SYMMETRY_TOLERANCE = 1e-5
# Links that hold less than this fraction of a row's weight are lost beside its diagonal entry.
NEGLIGIBLE_LINKS = 1e-3
# Up to this fraction of the rows may be linked only because they are duplicates.
MIN_LINKED_ROWS = 0.1


def learn_given_graph(
    inputs: Inputs,
    steps: Steps,
    *,
    affinity: Callable[[Any], Any],
    diffusion: int | str,
    kind: str | BaseEstimator,
    n_anchors: int | str,
) -> tuple[Solution, HashFunction]:
    """Solve on the graph of the rows, and fit this kind of hash function to smoothed codes."""
    rows = steps.training_rows(inputs.scaled)
    graph = read_affinity(affinity(inputs.given_X()), len(rows))
    if inputs.links is not None:  # A link weighs as much as a typical row's own links do.
        graph += inputs.links.graph(steps.rng) * graph.sum(axis=1).mean()
    old_codes = None
    if inputs.previous is not None:
        old_codes = signs(inputs.old_values(slice(None)))
    solution = steps.solve(Quadratic(-normalized(graph)), len(rows), start=old_codes)

    with stage("hash function", steps.verbose):
        codes = solution.training_codes_
        targets = smooth_codes(codes, graph, diffusion, steps.rng, old_codes=old_codes)
        count = rbf_anchor_count(n_anchors, len(rows))
        hash_function = fit_hash_function(
            kind, rows, targets, n_anchors=count, alpha=1.0, rng=steps.rng
        )
    return solution, hash_function


def read_affinity(matrix: Any, n_rows: int) -> sparse.csr_array:
    """A checked float64 copy of what an ``affinity`` callable returned, with entries up to 1."""
    name = "The matrix that affinity returned"
    check_square_aligned(matrix, "the affinity")
    matrix = matrix if sparse.issparse(matrix) else np.asarray(unmasked(matrix))
    if matrix.shape != (n_rows, n_rows):
        raise ValueError(
            f"{name} must have shape {(n_rows, n_rows)}, for the rows that it was given; "
            f"got shape {matrix.shape}."
        )
    if not is_real(matrix.dtype):
        raise ValueError(f"{name} must hold real numbers, none missing; got dtype {matrix.dtype}.")
    graph = sparse.csr_array(matrix.astype(np.float64))
    if not np.isfinite(graph.data).all():
        raise ValueError(f"{name} must be finite; it contains NaN or infinity.")
    if graph.min() < 0:
        raise ValueError(f"{name} must be non-negative; it has the negative entry {graph.min()}.")
    if graph.max() == 0:
        raise ValueError(f"{name} is all zeros, so it links no rows.")
    graph.data /= graph.max()
    if abs(graph - graph.T).max() > SYMMETRY_TOLERANCE:
        raise ValueError(f"{name} is not symmetric. Return A + A.T, or A.maximum(A.T).")
    graph = sparse.csr_array((graph + graph.T) / 2)

    links = without_loops(graph)
    degrees = graph.sum(axis=1)
    is_linked = links.sum(axis=1) > NEGLIGIBLE_LINKS * degrees
    if np.count_nonzero(is_linked) < MIN_LINKED_ROWS * np.count_nonzero(degrees):
        raise ValueError(
            f"{name} has nearly all of its weight on the diagonal, so it links no rows. If it "
            "comes from a kernel, widen that."
        )
    check_weights(graph, links, "the matrix that affinity returned")
    return graph
