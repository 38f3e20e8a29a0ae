"""Codes from a graph that the user gives: of the rows themselves, or of nodes without features."""

from collections.abc import Callable
from typing import Any

from scipy import sparse

from mgbo_hash._support.checks import warn
from mgbo_hash._support.progress import stage
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.extension import fit_hash_function
from mgbo_hash.hashers.graph.affinity import normalized, read_affinity
from mgbo_hash.hashers.graph.links import LinkHash
from mgbo_hash.hashers.graph.smoothing import diffuse, smooth_codes
from mgbo_hash.hashers.parameters import rbf_anchor_count
from mgbo_hash.hashers.records import Inputs, Solution, Steps
from mgbo_hash.hashers.training import TrainingRows
from mgbo_hash.optimize import Quadratic
from mgbo_hash.optimize.result import signs

# An embedding of single rows is slow to join the parts of a large cluster, so diffusion starts it.
START_DIFFUSION = 4
# On a graph, the codes of a sound fit keep 0.7 or more of the last iterate's objective.
MIN_KEPT_OBJECTIVE = 0.6
# With fewer nodes than this for each bit, it is the constraints that cost the objective, not rho.
MIN_NODES_PER_BIT = 8
# A graph with no structure, such as a star, has next to no objective to lose.
NEGLIGIBLE_OBJECTIVE = 0.05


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


def learn_links(
    graph: sparse.csr_array, steps: Steps, *, diffusion: int | str
) -> tuple[Solution, LinkHash]:
    """Solve on a symmetric graph, and encode any node by its links. This is the paper's model."""
    n_nodes = graph.shape[0]
    solution = steps.solve(Quadratic(-normalized(graph)), n_nodes)
    if n_nodes >= MIN_NODES_PER_BIT * steps.n_bits:
        _check_rounding(solution, steps.n_bits)
    node_codes = solution.training_codes_
    if not isinstance(diffusion, str) and diffusion > 0:
        node_codes = diffuse(graph, node_codes, diffusion)
    return solution, LinkHash.of_graph(graph, node_codes)


def _check_rounding(solution: Solution, n_bits: int) -> None:
    """Warn if the codes have lost much of the objective of the solver's last iterate."""
    of_iterate = -solution.history_["objective"][-1] / n_bits
    of_codes = 1 - solution.objective_
    if of_iterate > NEGLIGIBLE_OBJECTIVE and of_codes < MIN_KEPT_OBJECTIVE * of_iterate:
        warn(
            f"The codes keep an objective of {of_codes:.2f} for each bit, where the solver's last "
            f"iterate had {of_iterate:.2f}. The penalty was too weak to make that iterate nearly "
            "binary. Raise rho, or lower gamma."
        )
