"""Scorers for scikit-learn's model selection, in which each row of a fold queries the others."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.checks import check_integer, check_option, check_radius, warn
from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import Codes
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.folds import Fold, last_step, read_labels, read_weights
from mgbo_hash.metrics.ndcg import ndcg_of_queries
from mgbo_hash.metrics.retrieval import Retrieval

# The depth and the radius that papers on hashing mostly report.
DEFAULT_K = 100
DEFAULT_RADIUS = 2
# If the best precision is under this, even mediocre codes find all relevant rows in the first k.
MIN_BEST_PRECISION = 1 / 3


@stored
@dataclass(frozen=True)
class RetrievalScorer:
    """A picklable ``(estimator, X, y=None) -> float``. Make one with `retrieval_scorer`."""

    metric: str
    k: int | None
    request: bool | str | None = field(default=False, repr=False, compare=False)

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score ``estimator.transform(X)``, with the queries weighted by ``sample_weight``."""
        codes = Codes.read(estimator.transform(X), "The output of transform")
        labels, rows = read_labels(y, len(codes), estimator)
        fold = Fold.choose(X, labels, read_weights(sample_weight, len(codes))[rows])
        codes = Codes(codes.packed[rows], codes.n_bits)
        self._check_depth(codes, fold)
        words = codes.words()
        task = Retrieval(words[fold.queries], words, codes.max_bits, fold.wanted, fold.members)
        if self.metric == "ndcg":
            depth = min(self.k or len(codes), len(codes) - 1)
            scores = ndcg_of_queries(task, [depth], ties="average", own_items=fold.queries)
            return float(np.average(scores[:, 0], weights=fold.weights))

        def total(queries: np.ndarray, counts: DistanceCounts) -> float:
            # Each query has been counted, at distance 0 from itself.
            counts.items[:, 0] -= 1
            counts.relevant[:, 0] -= fold.is_own_member[queries]
            return np.sum(fold.weights[queries] * self._scores(counts, len(codes)))

        return min(float(task.sum_over_counts(total) / fold.weights.sum()), 1.0)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Ask for ``sample_weight``, or an alias of it, under scikit-learn's metadata routing.

        Like scikit-learn's own, this changes the scorer in place. `map_scorer` and
        `precision_scorer` are shared by the whole process, so call it on a `retrieval_scorer`.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs sklearn.set_config(enable_metadata_routing=True)."
            )
        self._routing(sample_weight)  # Refuses a bad value.
        object.__setattr__(self, "request", sample_weight)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """What `set_score_request` has asked for."""
        return self._routing(self.request)

    def _routing(self, alias: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(repr(self))
        request.score.add_request(param="sample_weight", alias=alias)
        return request

    @property
    def _radius(self) -> int:
        return DEFAULT_RADIUS if self.k is None else self.k

    def _check_depth(self, codes: Codes, fold: Fold) -> None:
        k = self.k or DEFAULT_K
        if self.metric in ("precision", "recall") and 2 * k > len(codes):
            warn(
                f"This fold of {len(codes)} rows is too small for k={k}, which takes in most of "
                "it, so all codes score alike. Lower k, use larger folds, or score by MAP."
            )
        elif self.metric == "precision" and 0 < fold.best_precision(k) < MIN_BEST_PRECISION:
            warn(
                f"The queries of this fold have too few relevant rows for k={k}: precision cannot "
                f"pass {fold.best_precision(k):.2f} here, so good codes all score alike. Lower k, "
                "use larger folds, or score by MAP."
            )
        elif self.metric == "radius" and self._radius >= codes.max_bits:
            warn(f"This radius takes in all codes of {codes.max_bits} bits. Lower k, the radius.")

    def _scores(self, counts: DistanceCounts, n_rows: int) -> np.ndarray:
        if self.metric == "map":
            return counts.average_precision(self.k)
        if self.metric == "radius":
            return counts.precision_within(self._radius)
        return getattr(counts, self.metric)(min(self.k or DEFAULT_K, n_rows - 1))


def retrieval_scorer(metric: str = "map", *, k: int | None = None) -> RetrievalScorer:
    """Make a scorer for ``GridSearchCV`` and the like, from any estimator with ``transform``.

    Each row of the fold queries the others, never itself, with ties averaged. A fold of more than
    2,000 rows uses a fixed 2,000 as queries. With ``y=None``, the relevant rows are the nearest 2%
    of the fold, at most 100 but for ties, by Euclidean distance in X. Rows that the estimator's
    ``unlabeled`` marks are left out.

    Parameters
    ----------
    metric : {"map", "precision", "recall", "radius", "ndcg"}, default="map"
        "radius" is the precision within a Hamming radius. "ndcg" is as in `ndcg_at_k`.
    k : int or None, default=None
        The depth, capped by the fold: None means all for "map" and "ndcg", and 100 for
        "precision" and "recall". For "radius" it is the radius, and None means 2.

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


def violation_scorer(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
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
    estimator = last_step(estimator)
    if not hasattr(estimator, "violation_"):
        check_is_fitted(estimator)
        raise TypeError(
            "violation_scorer needs one of this package's hashers, alone or as the last step of a "
            f"Pipeline; got {type(estimator).__name__}."
        )
    return 0.0 - math.hypot(*estimator.violation_) / len(estimator.training_codes_)


map_scorer = retrieval_scorer("map")
precision_scorer = retrieval_scorer("precision", k=DEFAULT_K)
