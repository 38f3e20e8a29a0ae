"""Scorers for scikit-learn's model selection, in which each row of a fold queries the others."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import check_array

from mgbo_hash._checks import check_integer, check_option
from mgbo_hash._labels import Labels
from mgbo_hash.hamming.codes import Codes
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.retrieval import Retrieval

# With this many queries, the standard error of a score is at most about 0.01.
MAX_QUERIES = 2000
DEFAULT_K, DEFAULT_RADIUS = 100, 2
# Without labels, the nearest 2% of the fold are relevant, as is usual, but no more than this.
NEIGHBOR_SHARE, MAX_NEIGHBORS = 0.02, 100


@dataclass(frozen=True)
class RetrievalScorer:
    """A picklable ``(estimator, X, y=None) -> float``. Make one with `retrieval_scorer`."""

    metric: str
    k: int | None

    def __call__(self, estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score ``estimator.transform(X)``, with the queries weighted by ``sample_weight``."""
        codes = Codes.read(estimator.transform(X), "The output of transform")
        n = len(codes)
        if n < 2:
            raise ValueError(f"Scoring needs at least 2 rows, to query each other; got {n}.")
        weights = _check_weights(sample_weight, n)
        queries = np.flatnonzero(weights)
        if len(queries) > MAX_QUERIES:
            queries = np.random.default_rng(0).choice(queries, MAX_QUERIES, replace=False)
        counts = _counts_among_others(codes, queries, X, y)
        if self.metric == "map":
            scores = counts.average_precision(self.k)
        elif self.metric == "radius":
            scores = counts.precision_within(DEFAULT_RADIUS if self.k is None else self.k)
        else:
            scores = getattr(counts, self.metric)(min(self.k or DEFAULT_K, n - 1))
        return float(np.average(scores, weights=weights[queries]))


def retrieval_scorer(metric: str = "map", *, k: int | None = None) -> RetrievalScorer:
    """Make a scorer for ``GridSearchCV`` and the like, from any estimator with ``transform``.

    Each row of the fold queries the others, never itself, with ties averaged. A fold of more than
    2,000 rows uses a fixed 2,000 as queries. With ``y=None``, the relevant rows are the nearest 2%
    of the fold, at most 100, by Euclidean distance in X.

    Parameters
    ----------
    metric : {"map", "precision", "recall", "radius"}, default="map"
        "radius" is the precision within a Hamming radius.
    k : int or None, default=None
        The depth, capped by the fold: None means all for "map", and 100 for "precision" and
        "recall". For "radius" it is the radius, and None means 2.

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
    check_option("metric", metric, ("map", "precision", "recall", "radius"))
    check_integer("k", k, 0 if metric == "radius" else 1, also=[None])
    return RetrievalScorer(metric, k)


map_scorer = retrieval_scorer("map")
precision_scorer = retrieval_scorer("precision", k=DEFAULT_K)


def _counts_among_others(codes: Codes, queries: np.ndarray, X: Any, y: Any) -> DistanceCounts:
    if y is None:
        neighbors = _euclidean_neighbors(X, queries)
        counts = Retrieval.by_neighbors(codes.packed[queries], codes.packed, neighbors).counts()
    else:
        labels = Labels.read(y, "y", len(codes)).indicator
        if labels.sum(axis=0, dtype=np.int64).max() == len(codes):
            warnings.warn(
                "All rows of this fold are of one class, so any codes get a perfect score. An "
                "integer cv does not shuffle: pass cv=StratifiedKFold(shuffle=True).",
                UserWarning,
                stacklevel=3,
            )
        words, wanted = codes.words(), labels[queries]
        fold = Retrieval(words[:, queries], words, codes.max_bits, wanted, labels.T.tocsr())
        counts = fold.counts()
        counts.relevant[:, 0] -= np.diff(wanted.indptr) > 0
    counts.items[:, 0] -= 1
    return counts


def _euclidean_neighbors(X: Any, queries: np.ndarray) -> np.ndarray:
    try:
        X = check_array(X, accept_sparse="csr", dtype=np.float64, copy=True)
    except ValueError as error:
        raise ValueError(
            "With y=None the relevant rows are the Euclidean neighbours, so X must be numeric and "
            "finite. Pass labels, or turn X into features before the search."
        ) from error
    # Distances come from inner products, which an offset or an extreme unit would ruin.
    if not sparse.issparse(X):
        X -= np.median(X[queries], axis=0)
    X /= abs(X).max() or 1.0
    k = int(np.clip(round(NEIGHBOR_SHARE * X.shape[0]), 1, MAX_NEIGHBORS))
    found = NearestNeighbors(n_neighbors=k + 1).fit(X).kneighbors(X[queries], return_distance=False)
    # Among duplicates a row need not come first in its own list, or be in it at all.
    self_last = np.argsort(found == queries[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, self_last[:, :k], axis=1)


def _check_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight must be {n} non-negative numbers, not all zero; "
            f"got shape {weights.shape} and minimum {weights.min()}."
        )
    return weights
