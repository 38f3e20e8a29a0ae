"""Codes for the nodes of a graph, which have links and no features. This is the paper's model."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from mgbo_hash._support.blocks import BLOCK_ROWS, stack_blocks
from mgbo_hash._support.progress import stage
from mgbo_hash.codes.placement import distant_codes
from mgbo_hash.features.links import undirected
from mgbo_hash.features.sampling import random_rows, weighted_permutation
from mgbo_hash.hashers.graph.affinity import diffuse, inverse_root_degrees, normalized
from mgbo_hash.hashers.records import Solution
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.metrics.links import count_candidates
from mgbo_hash.optimize import Quadratic, solve
from mgbo_hash.optimize.result import signs

# A block of rows holds about this many links, which bounds its memory for a dense graph too.
BLOCK_LINKS = 2**18

# The steps of smoothing that are tried. Just a few steps would also help the trial's rough codes on
# a graph with hubs, where they harm the final codes.
TRIAL_STEPS = (0, 16, 32)
# They are tried on a tenth of the links, and this many tell them apart.
MAX_HELD_OUT = 500
# Fewer links than this would choose by chance.
MIN_HELD_OUT = 10
# The trial's codes need not be the best, so its solver gets this many iterations.
TRIAL_ITERATIONS = 60
# Smoothing must lower the mean log of a held-out link's rank by this much. On social graphs and
# citations it gains under 0.2, and among a few communities over 0.5.
MIN_GAIN = 0.3
# A node without links gets a code that is far from those of this many others.
SAMPLE_NODES = 8192

# From this rho / gamma on, a stronger penalty would mend nothing.
FIRM_STIFFNESS = 10
# On a graph, the codes of a sound fit keep 0.7 or more of the last iterate's objective.
MIN_KEPT_OBJECTIVE = 0.6
# With fewer nodes than this for each bit, it is the constraints that cost the objective, not rho.
MIN_NODES_PER_BIT = 8
# A graph with no structure, such as a star, has next to no objective to lose.
NEGLIGIBLE_OBJECTIVE = 0.05


@dataclass(frozen=True, eq=False)
class LinkHash:
    """A weighted mean of the linked nodes' codes, with the signs of ``links @ (S / sqrt(d))``.

    This is the Nystrom extension of ``D^-1/2 A D^-1/2``. A node without links has no vote,
    and gets ``unlinked_code``.
    """

    node_codes: np.ndarray  # (n_nodes, n_bits): S, the solver's codes after any smoothing.
    node_weights: np.ndarray  # (n_nodes,): 1 / sqrt(d) for the degrees d, or 0 if isolated.
    unlinked_code: np.ndarray | float = 0.0  # (n_bits,)

    @classmethod
    def of_graph(
        cls,
        graph: sparse.csr_array,
        node_codes: np.ndarray,
        unlinked_code: np.ndarray | float = 0.0,
    ) -> "LinkHash":
        """The hash function of a symmetric (n, n) graph, whose nodes have these (n, r) codes."""
        return cls(node_codes, inverse_root_degrees(graph), unlinked_code)

    def __call__(self, links: sparse.csr_array) -> np.ndarray:
        """The (m, n_bits) values of nodes with these (m, n_nodes) float64 links."""
        # Only the linked nodes' codes are read, so that one query is quick in a large graph.
        nodes, columns = np.unique(links.indices, return_inverse=True)
        weights = links.data * self.node_weights[links.indices]
        shape = links.shape[0], len(nodes)
        weighted = sparse.csr_array((weights, columns, links.indptr), shape)
        totals = weighted @ np.ones(len(nodes))
        is_linked = totals > 0
        values = weighted @ self.node_codes[nodes].astype(np.float64)
        values[is_linked] /= totals[is_linked, None]
        values[~is_linked] = self.unlinked_code
        return values

    def was_fitted_to(self, links: sparse.csr_array) -> bool:
        """Whether these links are the training graph, as far as its degrees tell.

        A square shape is not enough, since one of two equal folds has it too.
        """
        if links.shape[0] != links.shape[1]:
            return False
        return np.allclose(inverse_root_degrees(undirected(links)), self.node_weights)

    def encode(self, links: sparse.csr_array, *, as_codes: bool) -> np.ndarray:
        """The float32 decision values of any number of nodes, or their int8 signs."""

        def work(rows: slice) -> np.ndarray:
            values = self(links[rows]).astype(np.float32)
            return signs(values) if as_codes else values

        n_rows = links.shape[0]
        size = min(BLOCK_LINKS * n_rows // max(links.nnz, 1), BLOCK_ROWS)
        shape = n_rows, self.node_codes.shape[1]
        return stack_blocks(work, shape, np.int8 if as_codes else np.float32, size)


def learn_nodes(
    graph: sparse.csr_array, steps: Steps, *, diffusion: int | str
) -> tuple[Solution, LinkHash]:
    """Solve for the linked nodes of a symmetric graph, and encode any node by its links."""
    rng = steps.rng
    is_linked = np.diff(graph.indptr) > 0
    linked = graph if is_linked.all() else graph[is_linked][:, is_linked]
    solution = steps.solve(Quadratic(-normalized(linked)), linked.shape[0])
    _check_rounding(solution, steps.hasher.gamma)

    with stage("smoothing", steps.verbose):
        if isinstance(diffusion, str):
            diffusion = _best_smoothing(linked, steps.n_bits, rng)
        smoothed = _smoothed(linked, solution.training_codes_, diffusion)
    others = smoothed[random_rows(len(smoothed), SAMPLE_NODES, rng)]
    unlinked_code = signs(distant_codes(others, 1, rng)[0])

    def for_all_nodes(codes: np.ndarray) -> np.ndarray:
        filled = np.tile(unlinked_code.astype(codes.dtype), (len(is_linked), 1))
        filled[is_linked] = codes
        return filled

    training_codes = for_all_nodes(solution.training_codes_)
    node_codes = for_all_nodes(smoothed) if diffusion else training_codes
    hash_function = LinkHash.of_graph(graph, node_codes, unlinked_code)
    return solution._replace(training_codes_=training_codes), hash_function


def _smoothed(graph: sparse.csr_array, codes: np.ndarray, n_steps: int) -> np.ndarray:
    """The codes after a lazy walk, which stays put half of the time, and so never oscillates."""
    if not n_steps:
        return codes
    return diffuse(graph + sparse.diags_array(graph.sum(axis=1)), codes, n_steps)


def _best_smoothing(graph: sparse.csr_array, n_bits: int, rng: np.random.Generator) -> int:
    """The steps under which codes that never saw some links rank those links best.

    Bits that outnumber the communities must split them, and smoothing joins them again.
    """
    hidden = _held_out_links(graph, rng)
    if hidden.nnz < 2 * MIN_HELD_OUT:
        return 0
    known = graph - hidden
    n_nodes = graph.shape[0]
    codes = solve(
        Quadratic(-normalized(known)),
        n_nodes,
        min(n_bits, n_nodes - 1),
        repair=False,
        max_iter=TRIAL_ITERATIONS,
        random_state=rng,
    ).codes
    losses = [_mean_log_rank(codes, known, hidden)]
    for n_more in np.diff(TRIAL_STEPS).tolist():
        codes = _smoothed(known, codes, n_more)
        losses.append(_mean_log_rank(codes, known, hidden))
        if losses[-1] > losses[0]:
            break
    return TRIAL_STEPS[int(np.argmin(losses))] if min(losses) < losses[0] - MIN_GAIN else 0


def _held_out_links(graph: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """A symmetric part of the graph. Heavy links are the likeliest to be in it."""
    links = sparse.triu(graph, format="coo")
    drawn = weighted_permutation(links.data, rng)[: min(links.nnz // 10, MAX_HELD_OUT)]
    ends = links.row[drawn], links.col[drawn]
    hidden = sparse.csr_array((links.data[drawn], ends), graph.shape)
    return hidden + hidden.T


def _mean_log_rank(codes: np.ndarray, known: sparse.csr_array, hidden: sparse.csr_array) -> float:
    """That of the hidden links, when each node queries by the vote of its known links.

    Average precision would rest on the few links that happen to rank first.
    """
    nodes = np.flatnonzero(np.diff(hidden.indptr))
    votes = LinkHash.of_graph(known, codes).encode(known[nodes], as_codes=True)
    counts = count_candidates(votes, signs(codes), known[nodes], hidden[nodes])
    nearer = counts.items.cumsum(axis=1) - counts.items
    # A link is equally likely to have any of the ranks of its tie.
    log_sums = gammaln(nearer + counts.items + 1) - gammaln(nearer + 1)
    return float(np.average(log_sums / np.maximum(counts.items, 1), weights=counts.relevant))


def _check_rounding(solution: Solution, gamma: float) -> None:
    """Refuse codes that have lost much of the last iterate's objective to a weak penalty."""
    n_nodes, n_bits = solution.training_codes_.shape
    stiffness = solution.history_["rho"][-1] / max(gamma, n_nodes**-0.5)
    if stiffness >= FIRM_STIFFNESS or n_nodes < MIN_NODES_PER_BIT * n_bits:
        return
    of_iterate = -solution.history_["objective"][-1] / n_bits
    of_codes = 1 - solution.objective_
    if of_iterate > NEGLIGIBLE_OBJECTIVE and of_codes < MIN_KEPT_OBJECTIVE * of_iterate:
        raise ValueError(
            "rho is too weak for this graph: the solver ended far from binary codes. Its objective "
            f"was {of_iterate:.2f} for each bit, and the codes keep only {of_codes:.2f}. Raise rho."
        )
