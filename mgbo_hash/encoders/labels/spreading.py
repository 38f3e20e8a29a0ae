"""Semi-supervised labels: label spreading on two graphs of the anchors, and a regression."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.encoders.affinity import neighbor_graph, normalized
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.embedding import neighbor_embedding
from mgbo_hash.encoders.graph import AnchorGraph
from mgbo_hash.encoders.regression import rbf_bandwidth
from mgbo_hash.encoders.ridge import blockwise_ridge
from mgbo_hash.encoders.stored.similarities import rbf_features
from mgbo_hash.features.sampling import MAX_BLOCK_ROWS, duplicate_weights, random_rows

# The walks are solved densely, so their anchors are kept to this many.
MAX_ANCHORS = 2000
# A label's walk on the anchors goes on with this probability, so it travels some fifty steps.
PERSISTENCE, GRAPH_NEIGHBORS = 0.98, 3
# The second graph links each anchor to this many others, in an embedding of these dimensions.
EMBEDDED_NEIGHBORS, EMBEDDED_DIMENSIONS = 20, 32
# The regression would interpolate its few rows, so it takes a stronger ridge than the hash
# function.
GUESS_RIDGE = 0.3
# The classes' priors are matched on this many rows, in this many steps of Sinkhorn scaling.
PRIOR_ROWS, PRIOR_STEPS = 2000, 10
# The blends of the three guessers, in fifths. They are tried on about this many rows, in folds.
BLENDS = np.array([one for one in product(range(6), repeat=3) if sum(one) == 5]) / 5
TRIAL_ROWS, FOLDS = 1000, 5
# A guess keeps this many classes. Keeping its doubt gains 0.05 to 0.15 of MAP over a hard guess.
KEPT_CLASSES = 16

# From m row numbers, each guesser's class probabilities: (3, m, n_classes).
Guessers = Callable[[np.ndarray], np.ndarray]


def spread_labels(
    points: np.ndarray, labels: sparse.csr_array, n_anchors: int, rng: np.random.Generator
) -> sparse.csr_array:
    """The (n, n_classes) labels, with class probabilities in each row that had none.

    A graph is the better guide where classes are clusters and labels are few, and can be much the
    worse elsewhere. So labelled rows that are held out decide how far each guesser is trusted.
    """
    anchors = find_anchors(points, min(n_anchors, MAX_ANCHORS), rng)
    graph = AnchorGraph.build(points, duplicate_weights(points, rng), anchors, GRAPH_NEIGHBORS)
    start = graph.anchors[:, :EMBEDDED_DIMENSIONS]  # Principal components, the largest first.
    embedded = neighbor_embedding(graph.links(), start, graph.clusters(rng), rng)
    affinities = (
        graph.Z.T @ (graph.Z * graph.sample_weight[:, None]),
        neighbor_graph(embedded, EMBEDDED_NEIGHBORS),
    )
    walks = [_walk(sparse.csr_array(affinity)) for affinity in affinities]
    bandwidth, sample = (
        rbf_bandwidth(points, anchors, rng),
        random_rows(len(points), PRIOR_ROWS, rng),
    )
    priors = _normalized(labels.sum(axis=0))

    def learn(known: np.ndarray) -> Guessers:
        held = labels[known]
        arrivals = [walk((graph.Z[known].T @ held).toarray()) for walk in walks]
        # With few labels, the labelled rows are the better anchors, and far the quicker.
        centers = anchors if len(known) > len(anchors) else points[known]
        regression = blockwise_ridge(
            lambda rows: rbf_features(points[known[rows]], centers, bandwidth),
            lambda rows: held[rows],
            len(known),
            GUESS_RIDGE,
        )

        def sharpened(rows: np.ndarray) -> np.ndarray:
            regressed = regression(rbf_features(points[rows], centers, bandwidth))
            scores = np.stack([*(graph.Z[rows] @ one for one in arrivals), regressed])
            return _normalized(_normalized(scores) ** 2)

        # Class mass normalisation: no class may take more than its prior's worth of the rows.
        sampled, gains = sharpened(sample), np.ones((3, 1, len(priors)))
        for _ in range(PRIOR_STEPS):
            gains *= priors / _normalized(sampled * gains).mean(axis=1, keepdims=True)
        return lambda rows: _normalized(sharpened(rows) * gains)

    has_label = np.diff(labels.indptr) > 0
    known = rng.permutation(np.flatnonzero(has_label))
    blend, guessers = _best_blend(learn, labels, known), learn(known)

    def guess(part: slice) -> sparse.csr_array:
        probabilities = np.tensordot(blend, guessers(np.arange(part.start, part.stop)), 1)
        count = min(KEPT_CLASSES, probabilities.shape[1])
        np.put_along_axis(probabilities, np.argpartition(probabilities, -count)[:, :-count], 0, 1)
        return sparse.csr_array(probabilities * ~has_label[part, None], dtype=np.float32)

    return labels + sparse.vstack(map_blocks(guess, row_blocks(len(points), MAX_BLOCK_ROWS)))


def predicted_labels(probabilities: sparse.csr_array, labels: sparse.csr_array) -> sparse.csr_array:
    """The labels, with the predicted class in each row that had none."""
    rows = np.flatnonzero(np.diff(labels.indptr) == 0)
    columns = np.ravel(probabilities[rows].argmax(axis=1))
    return labels + sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, columns)), labels.shape
    )


def _walk(graph: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Label spreading (Zhou et al.): from the (m, n_classes) labels of the nodes, their scores."""
    roots = np.sqrt(np.maximum(graph.sum(axis=1), 1e-12))[:, None]
    factor = linalg.cho_factor(np.eye(len(roots)) - PERSISTENCE * normalized(graph).toarray())
    return lambda labels: linalg.cho_solve(factor, labels / roots) / roots


def _best_blend(
    learn: Callable[[np.ndarray], Guessers], labels: sparse.csr_array, known: np.ndarray
) -> np.ndarray:
    """The guessers' weights that give held-out labels the least squared error."""
    size = min(-(-len(known) // FOLDS), TRIAL_ROWS)
    errors = np.zeros(len(BLENDS))
    for fold in row_blocks(min(len(known), TRIAL_ROWS), size):
        guesses = learn(np.delete(known, fold))(known[fold])
        truth = _normalized(labels[known[fold]].toarray())
        for place, blend in enumerate(BLENDS):
            errors[place] += np.square(
                _normalized(np.tensordot(blend, guesses, 1) ** 2) - truth
            ).sum()
    return BLENDS[errors.argmin()]


def _normalized(scores: np.ndarray) -> np.ndarray:
    scores = np.maximum(scores, 0) + 1e-12
    return scores / scores.sum(axis=-1, keepdims=True)
