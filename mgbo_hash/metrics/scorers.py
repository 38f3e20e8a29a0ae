"""Scorers for scikit-learn's model selection, in which each row of a fold queries the others."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.checks import check_integer, check_option, check_radius
from mgbo_hash.codes.packing import Codes
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.folds import Fold, WeightedScorer, all_steps, read_labels, read_weights
from mgbo_hash.metrics.ndcg import ndcg_of_queries
from mgbo_hash.metrics.retrieval import Retrieval

# The depth and the radius that papers on hashing mostly report.
DEFAULT_K = 100
DEFAULT_RADIUS = 2


@dataclass(unsafe_hash=True)
class RetrievalScorer(WeightedScorer):
    """A picklable ``(estimator, X, y=None) -> float``. Make one with `retrieval_scorer`."""

    metric: str
    k: int | None

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score ``estimator.transform(X)``, with the queries weighted by ``sample_weight``."""
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        codes = Codes.read(estimator.transform(X), "The output of transform")
        labels, rows = read_labels(y, len(codes), estimator)
        fold = Fold.choose(X, labels, read_weights(sample_weight, len(codes))[rows])
        codes = Codes(codes.packed[rows], codes.n_bits)
        self._check_tells_codes_apart(codes, fold)
        words = codes.words()
        task = Retrieval(words[fold.queries], words, codes.max_bits, fold.wanted, fold.members)
        if self.metric == "ndcg":
            depth = min(self.k or len(codes), len(codes) - 1)
            scores = ndcg_of_queries(task, [depth], ties="average", own_items=fold.queries)
            return float(np.average(scores[:, 0], weights=fold.weights))

        def total(queries: slice, counts: DistanceCounts) -> float:
            # Each query has been counted, at distance 0 from itself.
            counts.items[:, 0] -= 1
            counts.relevant[:, 0] -= fold.is_own_member[queries]
            return np.sum(fold.weights[queries] * self._scores(counts))

        return min(float(task.sum_over_counts(total) / fold.weights.sum()), 1.0)

    @property
    def _radius(self) -> int:
        return DEFAULT_RADIUS if self.k is None else self.k

    def _check_tells_codes_apart(self, codes: Codes, fold: Fold) -> None:
        # nDCG also tells the rows that share many labels with a query from those that share few.
        is_graded = self.metric == "ndcg" and fold.has_graded_relevance()
        if not is_graded:
            fold.check_tells_codes_apart()
        k = self.k or DEFAULT_K
        if self.metric in ("precision", "recall") and k >= len(codes) - 1:
            raise ValueError(
                f"This fold of {len(codes)} rows is too small for k={k}, which takes in all of "
                "it, so all codes score alike. Lower k, use larger folds, or score by MAP."
            )
        if self.metric == "radius" and self._radius >= codes.max_bits:
            raise ValueError(
                f"This radius takes in all codes of {codes.max_bits} bits, so all of them score "
                "alike. Lower k, the radius."
            )

    def _scores(self, counts: DistanceCounts) -> np.ndarray:
        if self.metric == "map":
            return counts.average_precision(self.k)
        if self.metric == "radius":
            return counts.precision_within(self._radius)
        return getattr(counts, self.metric)(self.k or DEFAULT_K)


def retrieval_scorer(metric: str = "map", *, k: int | None = None) -> RetrievalScorer:
    """Make a scorer for ``GridSearchCV`` and the like, from any estimator with ``transform``.

    Each row of the fold queries the others, never itself, with ties averaged. A fold of more than
    2,000 rows uses a fixed 2,000 as queries. With ``y=None``, the relevant rows are the nearest 2%
    of the fold, at most 100 but for ties, by Euclidean distance in X. Rows that the estimator's
    ``unlabeled`` marks are left out. A fold in which all codes would get one score is refused.

    Parameters
    ----------
    metric : {"map", "precision", "recall", "radius", "ndcg"}, default="map"
        "radius" is the precision within a Hamming radius. "ndcg" is as in `ndcg_at_k`.
    k : int or None, default=None
        The depth: None means all for "map" and "ndcg", and 100 for "precision" and "recall".
        For "radius" it is the radius, and None means 2.

    Returns
    -------
    callable
        ``scorer(estimator, X, y=None, sample_weight=None)``; higher is better.

    Examples
    --------
    >>> from sklearn.preprocessing import Binarizer
    >>> X = [[1, 1], [1, 1], [0, 0], [0, 0]]
    >>> retrieval_scorer("precision", k=1)(Binarizer().fit(X), X, ["a", "a", "b", "b"])
    1.0
    """
    check_option("metric", metric, ("map", "precision", "recall", "radius", "ndcg"))
    if metric == "radius" and k is not None:
        check_radius("k", k)
    check_integer("k", k, 0 if metric == "radius" else 1, also=[None])
    return RetrievalScorer(metric, None if k is None else int(k))


def violation_scorer(
    estimator: BaseEstimator,
    X: MatrixLike,
    y: MatrixLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Score a hasher by how nearly its training codes meet the constraints. The best score is 0.

    Noise can meet them too, so use it beside a retrieval scorer.

    Parameters
    ----------
    estimator : a fitted hasher, or a Pipeline or search that ends in one
    X, y, sample_weight : ignored

    Returns
    -------
    float
        ``-hypot(balance, orthogonality) / n``, for the n rows that the solver saw.
    """
    estimator = all_steps(estimator)[-1]
    if not hasattr(estimator, "violation_"):
        check_is_fitted(estimator)
        raise TypeError(
            "violation_scorer needs one of this package's hashers, alone or as the last step of a "
            f"Pipeline; got {type(estimator).__name__}."
        )
    return 0.0 - math.hypot(*estimator.violation_) / len(estimator.training_codes_)


map_scorer = retrieval_scorer("map")
precision_scorer = retrieval_scorer("precision", k=DEFAULT_K)
