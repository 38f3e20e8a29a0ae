"""Semi-supervised labels: a blend of three guessers of an unlabelled row's class.

Two are label spreading (Zhou et al.), on the anchor graph and on a neighbour embedding of it. The
third is kernel ridge regression. A graph is the better guide where classes are clusters and labels
are few, and can be much the worse elsewhere. So held-out labels decide how far each is trusted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.labels import labels_per_row
from mgbo_hash.features.sampling import MAX_BLOCK_ROWS, random_rows
from mgbo_hash.hashers.anchors.graph import AnchorGraph, build_graph
from mgbo_hash.hashers.graph.affinity import neighbor_graph, normalized
from mgbo_hash.hashers.graph.smoothing import neighbor_embedding, suitable_attraction
from mgbo_hash.hashers.linear.ridge import blockwise_ridge
from mgbo_hash.hashers.rbf import rbf_bandwidth, rbf_features

N_GUESSERS = 3
# Label spreading is solved densely, so its anchors are kept to this many.
MAX_ANCHORS = 2000
# Each row is linked to this many anchors.
GRAPH_NEIGHBORS = 3
# A label's random walk goes on with this probability, so it travels some fifty steps.
PERSISTENCE = 0.98
# The embedding has room for many clusters in this many dimensions.
EMBEDDED_DIMENSIONS = 32
# In the embedding clusters lie apart, so an anchor can safely be linked to this many others.
EMBEDDED_NEIGHBORS = 20
# The regression would interpolate its few rows, so its ridge is stronger than the hash function's.
GUESS_RIDGE = 0.3
# Enough rows to measure the share that each class gets.
PRIOR_ROWS = 2000
# Enough steps of Sinkhorn scaling to match those shares to the labels'.
PRIOR_STEPS = 10
# The weights of the guessers that are tried: all ways to share out five fifths.
BLENDS = np.array([one for one in product(range(6), repeat=N_GUESSERS) if sum(one) == 5]) / 5
# They are tried on about this many labelled rows, which tells good blends from bad.
TRIAL_ROWS = 1000
N_FOLDS = 5
# A guess keeps the probabilities of this many classes, so that all guesses fit a sparse matrix.
KEPT_CLASSES = 16

# From some row numbers, each guesser's probabilities: (N_GUESSERS, n_rows, n_classes).
Guessers = Callable[[np.ndarray], np.ndarray]
# From the (n_anchors, n_classes) labels at the anchors, their scores after spreading.
Spreader = Callable[[np.ndarray], np.ndarray]


def spread_labels(
    points: np.ndarray, labels: sparse.csr_array, n_anchors: int, rng: np.random.Generator
) -> sparse.csr_array:
    """The (n, n_classes) labels, with class probabilities in each row that had none.

    The (n, d) points are principal components, the largest first.
    """
    learner = _Learner.build(points, labels, min(n_anchors, MAX_ANCHORS), rng)
    has_label = labels_per_row(labels) > 0
    labelled = rng.permutation(np.flatnonzero(has_label))
    blend = _best_blend(learner, labelled)
    guessers = learner.fit(labelled)
    n_kept = min(KEPT_CLASSES, labels.shape[1])

    def guess(block: slice) -> sparse.csr_array:
        probabilities = np.tensordot(blend, guessers(np.arange(block.start, block.stop)), 1)
        unlikely = np.argpartition(probabilities, -n_kept)[:, :-n_kept]
        np.put_along_axis(probabilities, unlikely, 0, axis=1)
        probabilities[has_label[block]] = 0
        return sparse.csr_array(probabilities, dtype=np.float32)

    return labels + sparse.vstack(map_blocks(guess, row_blocks(len(points), MAX_BLOCK_ROWS)))


def predicted_labels(probabilities: sparse.csr_array, labels: sparse.csr_array) -> sparse.csr_array:
    """The (n, n_classes) labels, with the likeliest class in each row that had none."""
    rows = np.flatnonzero(labels_per_row(labels) == 0)
    likeliest = np.ravel(probabilities[rows].argmax(axis=1))
    ones = np.ones(len(rows), np.float32)
    return labels + sparse.csr_array((ones, (rows, likeliest)), labels.shape)


@dataclass(frozen=True)
class _Learner:
    """The part of the guessers that does not depend on which labels they are shown."""

    points: np.ndarray  # (n, d)
    labels: sparse.csr_array  # (n, n_classes)
    bandwidth: float
    graph: AnchorGraph
    spreaders: list[Spreader]
    sample: np.ndarray  # The rows on which the classes' shares are measured.

    @classmethod
    def build(
        cls, points: np.ndarray, labels: sparse.csr_array, n_anchors: int, rng: np.random.Generator
    ) -> "_Learner":
        graph = build_graph(points, rng, n_anchors=n_anchors, n_neighbors=GRAPH_NEIGHBORS)
        links = graph.sharp_affinity()
        start = graph.anchors[:, :EMBEDDED_DIMENSIONS]  # Principal components, the largest first.
        embedded = neighbor_embedding(links, start, suitable_attraction(links, rng), rng)
        graphs = [graph.affinity(), neighbor_graph(embedded, EMBEDDED_NEIGHBORS)]
        return cls(
            points=points,
            labels=labels,
            bandwidth=rbf_bandwidth(points, graph.anchors, rng),
            graph=graph,
            spreaders=[_spreader(one) for one in graphs],
            sample=random_rows(len(points), PRIOR_ROWS, rng),
        )

    def fit(self, known: np.ndarray) -> Guessers:
        """The guessers that have seen the labels of these rows."""
        guessers = self._fit_unscaled(known)
        # Class mass normalisation: scale each class until its share matches its prior.
        priors = _as_probabilities(self.labels.sum(axis=0))
        sampled = guessers(self.sample)
        gains = np.ones((N_GUESSERS, 1, len(priors)))
        for _ in range(PRIOR_STEPS):
            gains *= priors / _as_probabilities(sampled * gains).mean(axis=1, keepdims=True)
        return lambda rows: _as_probabilities(guessers(rows) * gains)

    def _fit_unscaled(self, known: np.ndarray) -> Guessers:
        Z = self.graph.Z
        labels = self.labels[known]
        at_anchors = (Z[known].T @ labels).toarray()
        anchor_scores = [spread(at_anchors) for spread in self.spreaders]
        # With few labels, the labelled rows are the better anchors, and far the quicker.
        anchors = self.graph.anchors if len(known) > Z.shape[1] else self.points[known]

        def features(rows: np.ndarray) -> np.ndarray:
            return rbf_features(self.points[rows], anchors, self.bandwidth)

        regression = blockwise_ridge(
            features=lambda block: features(known[block]),
            targets=lambda block: labels[block],
            n_rows=len(known),
            ridge=GUESS_RIDGE,
        )

        def guessers(rows: np.ndarray) -> np.ndarray:
            from_graphs = [Z[rows] @ scores for scores in anchor_scores]
            scores = np.stack([*from_graphs, regression(features(rows))])
            return _sharpened(_as_probabilities(scores))

        return guessers


def _spreader(graph: sparse.csr_array) -> Spreader:
    """Solves ``(D - PERSISTENCE * A) F = Y``, for the graph A and its degrees D."""
    root_degrees = np.sqrt(np.maximum(graph.sum(axis=1), 1e-12))[:, None]
    system = np.eye(graph.shape[0]) - PERSISTENCE * normalized(graph).toarray()
    factor = linalg.cho_factor(system)
    return lambda labels: linalg.cho_solve(factor, labels / root_degrees) / root_degrees


def _best_blend(learner: _Learner, labelled: np.ndarray) -> np.ndarray:
    """By cross-validation on shuffled labelled rows, the blend of least squared error."""
    fold_size = min(-(-len(labelled) // N_FOLDS), TRIAL_ROWS)
    errors = np.zeros(len(BLENDS))
    for fold in row_blocks(min(len(labelled), TRIAL_ROWS), fold_size):
        guessers = learner.fit(np.delete(labelled, fold))
        guesses = guessers(labelled[fold])
        truth = _as_probabilities(learner.labels[labelled[fold]].toarray())
        for place, blend in enumerate(BLENDS):
            # A guess is judged as the hash function will use it, which squares it.
            blended = _sharpened(np.tensordot(blend, guesses, 1))
            errors[place] += np.square(blended - truth).sum()
    return BLENDS[errors.argmin()]


def _sharpened(probabilities: np.ndarray) -> np.ndarray:
    """Their squares, as probabilities. That silences the many unlikely classes."""
    return _as_probabilities(probabilities**2)


def _as_probabilities(scores: np.ndarray) -> np.ndarray:
    scores = np.maximum(scores, 0) + 1e-12
    return scores / scores.sum(axis=-1, keepdims=True)
