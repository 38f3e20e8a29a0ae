"""Semi-supervised labels: label spreading on the anchor graph, blended with a regression."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.encoders.anchors import find_anchors
from mgbo_hash.encoders.graph import AnchorGraph
from mgbo_hash.encoders.regression import RBF_RIDGE, rbf_bandwidth
from mgbo_hash.encoders.ridge import blockwise_ridge
from mgbo_hash.encoders.stored.similarities import rbf_features
from mgbo_hash.features.sampling import MAX_BLOCK_ROWS, duplicate_weights

# The walk is solved densely, so its anchors are kept to this many.
MAX_ANCHORS = 2000
# A label's walk on the anchors goes on with this probability, so it travels some fifty steps.
PERSISTENCE, GRAPH_NEIGHBORS = 0.98, 3
# The graph's possible fractions in a guess. They are tried on about this many rows, in these folds.
GRAPH_FRACTIONS, TRIAL_ROWS, FOLDS = np.linspace(0, 1, 11), 1000, 5
# A guess keeps this many classes. Keeping its doubt gains 0.05 to 0.15 of MAP over a hard guess.
KEPT_CLASSES = 16

# From row numbers, the probabilities of each class by the graph and by regression.
Guessers = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def spread_labels(
    points: np.ndarray, labels: sparse.csr_array, n_anchors: int, rng: np.random.Generator
) -> sparse.csr_array:
    """The labels, with the probabilities of the most probable classes in each row that had none.

    The graph is the better guide where classes are clusters and labels are few, and can be much
    the worse elsewhere. So labelled rows that are held out decide how far it is trusted.
    """
    anchors = find_anchors(points, min(n_anchors, MAX_ANCHORS), rng)
    graph = AnchorGraph.build(points, duplicate_weights(points, rng), anchors, GRAPH_NEIGHBORS)
    F, roots = graph.factor().astype(np.float64), np.sqrt(graph.degrees)[:, None]
    walk = linalg.cho_factor(np.eye(F.shape[1]) - PERSISTENCE * (F.T @ F).toarray())
    bandwidth = rbf_bandwidth(points, anchors, rng)

    def learn(known: np.ndarray) -> Guessers:
        held = labels[known]
        arrivals = linalg.cho_solve(walk, (graph.Z[known].T @ held).toarray() / roots) / roots
        # With few labels, the labelled rows are the better anchors, and far the quicker.
        centers = anchors if len(known) > len(anchors) else points[known]
        regression = blockwise_ridge(
            lambda rows: rbf_features(points[known[rows]], centers, bandwidth),
            lambda rows: held[rows],
            len(known),
            RBF_RIDGE,
        )
        return lambda rows: (
            _normalized(graph.Z[rows] @ arrivals),
            _normalized(regression(rbf_features(points[rows], centers, bandwidth)).clip(0) ** 2),
        )

    has_label = np.diff(labels.indptr) > 0
    known = rng.permutation(np.flatnonzero(has_label))
    fraction, guessers = _graph_fraction(learn, labels, known), learn(known)

    def guess(part: slice) -> sparse.csr_array:
        by_graph, by_regression = guessers(np.arange(part.start, part.stop))
        probabilities = fraction * by_graph + (1 - fraction) * by_regression
        count = min(KEPT_CLASSES, probabilities.shape[1])
        np.put_along_axis(
            probabilities, np.argpartition(probabilities, -count)[:, :-count], 0, axis=1
        )
        return sparse.csr_array(probabilities * ~has_label[part, None], dtype=np.float32)

    return labels + sparse.vstack(map_blocks(guess, row_blocks(len(points), MAX_BLOCK_ROWS)))


def predicted_labels(probabilities: sparse.csr_array, labels: sparse.csr_array) -> sparse.csr_array:
    """The labels, with the predicted class in each row that had none."""
    rows = np.flatnonzero(np.diff(labels.indptr) == 0)
    columns = np.ravel(probabilities[rows].argmax(axis=1))
    return labels + sparse.csr_array(
        (np.ones(len(rows), np.float32), (rows, columns)), labels.shape
    )


def _graph_fraction(
    learn: Callable[[np.ndarray], Guessers], labels: sparse.csr_array, known: np.ndarray
) -> float:
    """The fraction that gives held-out labels the least squared error."""
    size = min(-(-len(known) // FOLDS), TRIAL_ROWS)
    errors = np.zeros(len(GRAPH_FRACTIONS))
    for fold in row_blocks(min(len(known), TRIAL_ROWS), size):
        by_graph, by_regression = learn(np.delete(known, fold))(known[fold])
        truth = _normalized(labels[known[fold]].toarray())
        for place, fraction in enumerate(GRAPH_FRACTIONS):
            sharpened = _normalized((fraction * by_graph + (1 - fraction) * by_regression) ** 2)
            errors[place] += np.square(sharpened - truth).sum()
    return float(GRAPH_FRACTIONS[errors.argmin()])


def _normalized(scores: np.ndarray) -> np.ndarray:
    scores = np.maximum(scores, 0) + 1e-12
    return scores / scores.sum(axis=1, keepdims=True)
