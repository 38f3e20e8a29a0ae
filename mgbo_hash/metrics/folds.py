"""What the scorers share: a held-out fold's queries, their weights, and their relevant rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.metadata_routing import MetadataRequest

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.containers import as_matrix, check_unmasked, widen
from mgbo_hash._support.labels import Labels, labels_per_row
from mgbo_hash._support.ranges import csr_from_rows
from mgbo_hash.features.nearest import largest_products, nearest_rows, other_places
from mgbo_hash.features.rows import unit_rows

# With this many queries, the standard error of a score is at most about 0.01.
MAX_QUERIES = 2000
# Without labels, this fraction of the fold is relevant to a query, the nearest, as is usual.
NEIGHBOR_FRACTION = 0.02
# More rows than this would no longer be near neighbours.
MAX_NEIGHBORS = 100
# Rows that tie with the last neighbour are relevant too, up to this many times k, to bound memory.
TIES_PER_NEIGHBOR = 10
# Distances that differ by less than this fraction differ only by rounding.
TIE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Fold:
    """A query's relevant rows are the union of the rows of ``members`` that ``wanted`` names.

    With labels, that union holds the query itself, which a score must leave out.
    """

    queries: np.ndarray
    weights: np.ndarray
    wanted: sparse.csr_array  # (n_queries, n_sets)
    members: sparse.csr_array  # (n_sets, n_rows)
    is_own_member: np.ndarray  # (n_queries,), whether that union holds the query

    @classmethod
    def choose(
        cls,
        X: MatrixLike,
        labels: sparse.csr_array | None,
        weights: np.ndarray,
        metric: str = "euclidean",
    ) -> "Fold":
        """The fold of rows with these weights, and these labels or else their neighbours in X."""
        n = len(weights)
        if n < 2:
            raise ValueError(f"Scoring needs at least 2 rows, to query each other; got {n}.")
        queries = np.flatnonzero(weights)
        if not len(queries):
            raise ValueError("sample_weight must not be zero on all of the labelled rows.")
        queries, weights = sample_queries(queries, weights[queries] / weights.max())
        if labels is None:
            k = int(np.clip(round(NEIGHBOR_FRACTION * n), 1, MAX_NEIGHBORS))
            members = _neighbors_with_ties(X, queries, metric, k, n)
            members.sort_indices()
            wanted = sparse.eye_array(len(queries), format="csr")
            return cls(queries, weights, wanted, members, np.zeros(len(queries), bool))
        wanted = labels[queries]
        return cls(queries, weights, wanted, labels.T.tocsr(), labels_per_row(wanted) > 0)

    def has_graded_relevance(self) -> bool:
        """Whether some query has a label that some of the other rows have, but not all."""
        sizes = np.diff(self.members.indptr)
        is_telling = (sizes > 1) & (sizes < self.members.shape[1] - 1 + self.is_own_member.any())
        return bool((self.wanted @ is_telling).any())

    def check_tells_codes_apart(self) -> None:
        """Refuse a fold in which no query has both relevant rows and others."""
        n_others = self.members.shape[1] - 1
        # A row that shares several labels with a query is counted several times here.
        most_relevant = self.wanted @ (np.diff(self.members.indptr) - self.is_own_member.any())
        if not most_relevant.any():
            raise ValueError(
                "No query of this fold has a relevant row, since no two rows share a label, so any "
                "codes score 0. Use fewer folds, so that each holds two rows of a class."
            )
        for query in np.flatnonzero(most_relevant):
            n_relevant = (self.wanted[[query]] @ self.members).nnz - self.is_own_member[query]
            if n_relevant < n_others:
                return
        raise ValueError(
            "All rows of this fold are relevant to each other, as when they are of one class, so "
            "any codes get a perfect score. An integer cv does not shuffle: pass "
            "cv=StratifiedKFold(shuffle=True)."
        )


def sample_queries(queries: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `MAX_QUERIES` of the queries, with weights that keep their mean unbiased."""
    if len(queries) <= MAX_QUERIES:
        return queries, weights
    rng = np.random.default_rng(0)
    if weights.min() == weights.max():
        return rng.choice(queries, MAX_QUERIES, replace=False), weights[:MAX_QUERIES]
    # Systematic sampling in proportion to weight, which cannot miss a heavy row.
    order = rng.permutation(len(queries))
    ends = weights[order].cumsum()
    drawn = ends.searchsorted((np.arange(MAX_QUERIES) + 0.5) / MAX_QUERIES * ends[-1])
    drawn, counts = np.unique(drawn, return_counts=True)
    return queries[order[drawn]], counts.astype(float)


def all_steps(estimator: BaseEstimator) -> list[BaseEstimator]:
    """The estimators that X passes through, in order, however Pipelines and searches nest."""
    if hasattr(estimator, "best_estimator_"):
        return all_steps(estimator.best_estimator_)
    if not hasattr(estimator, "steps"):
        return [estimator]
    steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
    return [inner for step in steps for inner in all_steps(step)] or [estimator]


def unlabeled_marker(estimator: BaseEstimator) -> object:
    """The ``unlabeled`` of a hasher, also inside a Pipeline, a search or a FeatureUnion."""
    markers = []
    for step in all_steps(estimator):
        markers.append(getattr(step, "unlabeled", None))
        markers += [unlabeled_marker(part) for _, part in getattr(step, "transformer_list", [])]
    return next((marker for marker in markers if marker is not None), None)


def read_labels(
    y: MatrixLike | None, n: int, estimator: BaseEstimator | None = None
) -> tuple[sparse.csr_array | None, Any]:
    """A fold's labels as an indicator matrix, if it has any; and the rows that are not marked."""
    if y is None:
        return None, slice(None)
    marker = unlabeled_marker(estimator)
    labels = Labels.read(y, "y", n, marker).indicator
    if marker is None:
        return labels, slice(None)
    rows = np.flatnonzero(np.diff(labels.indptr))
    if len(rows) < 2:
        raise ValueError(
            f"Scoring needs at least 2 labelled rows; this fold has {len(rows)}. "
            "Use fewer folds, or a splitter that shares out the labelled rows."
        )
    return labels[rows], rows


def read_weights(sample_weight: ArrayLike | None, n: int) -> np.ndarray:
    """The checked weight of each row."""
    if sample_weight is None:
        return np.ones(n)
    check_unmasked(sample_weight, "sample_weight")
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight must be {n} non-negative numbers, not all zero; "
            f"got shape {weights.shape} and minimum {weights.min()}."
        )
    return weights


def _neighbors_with_ties(
    X: MatrixLike, queries: np.ndarray, metric: str, k: int, n_rows: int
) -> sparse.csr_array:
    """The (n_queries, n_rows) indicator of the k nearest others, and of rows that tie."""
    found, keys = true_neighbors(X, queries, metric, TIES_PER_NEIGHBOR * k)
    limits = keys[:, k - 1, None] + TIE_TOLERANCE * np.abs(keys).max()
    members = csr_from_rows((keys <= limits).astype(float), found, n_rows)
    members.eliminate_zeros()
    return members


def true_neighbors(
    X: MatrixLike, queries: np.ndarray, metric: str, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """For some rows of X, given by number, up to k nearest others, and keys that rank those."""
    X = as_matrix(X, "X")
    try:
        X = widen(X) if isinstance(X, np.ndarray) else X
        X = check_array(X, accept_sparse="csr", dtype=np.float64, copy=True)
    except ValueError as error:
        raise ValueError(
            "With y=None the relevant rows are the Euclidean neighbours, so X must be numeric and "
            "finite. Pass labels, or turn X into features before the search."
        ) from error
    # Distances come from inner products, which an offset or an extreme unit would ruin.
    if metric == "euclidean" and not sparse.issparse(X):
        X -= np.median(X[queries], axis=0)
    X /= abs(X).max() or 1.0
    if metric == "cosine":
        X = unit_rows(X)
    count = min(k + 1, X.shape[0])
    if metric == "euclidean":
        found, keys = nearest_rows(X[queries], X, count)
    else:
        found, products = largest_products(X[queries], X, count)
        keys = -products
    places = other_places(found, queries)
    return np.take_along_axis(found, places, axis=1), np.take_along_axis(keys, places, axis=1)


class WeightedScorer:
    """A scorer that takes ``sample_weight``, and gets it routed once it has asked."""

    request: bool | str | None = False

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Ask for ``sample_weight``, or an alias of it, under scikit-learn's metadata routing.

        Like scikit-learn's own, this changes the scorer in place. The ready-made scorers are shared
        by the whole process, so call it on a ``copy.copy`` of one, or on a `retrieval_scorer`.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs sklearn.set_config(enable_metadata_routing=True)."
            )
        self._routing(sample_weight)  # Refuses a bad value.
        self.request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """What `set_score_request` has asked for."""
        return self._routing(self.request)

    def _routing(self, alias: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(repr(self))
        request.score.add_request(param="sample_weight", alias=alias)
        return request
