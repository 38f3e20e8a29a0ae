"""Codes from a graph of the training rows that the user gives, for rows that have features too."""

from collections.abc import Callable
from typing import Any

from mgbo_hash._support.progress import stage
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.extension import fit_hash_function
from mgbo_hash.hashers.graph.affinity import normalized, read_affinity
from mgbo_hash.hashers.graph.smoothing import smooth_codes
from mgbo_hash.hashers.parameters import rbf_anchor_count
from mgbo_hash.hashers.records import Inputs, Solution, Steps
from mgbo_hash.hashers.training import TrainingRows
from mgbo_hash.optimize import Quadratic
from mgbo_hash.optimize.result import signs

# An embedding of single rows is slow to join the parts of a large cluster, so diffusion starts it.
START_DIFFUSION = 4


def learn_given_graph(
    inputs: Inputs,
    rows: TrainingRows,
    steps: Steps,
    *,
    affinity: Callable[[Any], Any],
    diffusion: int | str,
    kind: Any,
    n_anchors: int | str,
) -> tuple[Solution, HashFunction]:
    """Solve on the graph of the rows, and fit this kind of hash function to smoothed codes."""
    graph = read_affinity(affinity(inputs.given_X()), len(rows))
    if inputs.links is not None:  # A link weighs as much as a typical row's own links do.
        graph += inputs.links.graph(steps.rng) * graph.sum(axis=1).mean()
    old_codes = None
    if inputs.previous is not None:
        old_codes = signs(inputs.old_values(slice(None)))
    solution = steps.solve(Quadratic(-normalized(graph)), len(rows), start=old_codes)

    with stage("hash function", steps.verbose):
        targets = smooth_codes(
            solution.training_codes_,
            graph,
            diffusion,
            steps.rng,
            old_codes=old_codes,
            n_start_steps=START_DIFFUSION,
        )
        count = rbf_anchor_count(n_anchors, len(rows))
        hash_function = fit_hash_function(
            kind, rows, targets, n_anchors=count, alpha=1.0, rng=steps.rng
        )
    return solution, hash_function
