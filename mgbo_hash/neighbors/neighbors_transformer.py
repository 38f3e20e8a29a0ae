"""An index as a stand-in for scikit-learn's ``KNeighborsTransformer``."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import Matrix, MatrixLike
from mgbo_hash._support.checks import check_flag, check_integer, check_option
from mgbo_hash._support.fitted import FittedModel
from mgbo_hash.features.reading import read_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing
from mgbo_hash.neighbors.compressed.centroids import automatic_probes
from mgbo_hash.neighbors.compressed.index import (
    CompressedNeighbors,
    default_bits,
    default_candidates,
)
from mgbo_hash.neighbors.compressed.training import suits_cells
from mgbo_hash.neighbors.driver import MODES, as_graph, without_self
from mgbo_hash.neighbors.hamming.index import HammingNeighbors

# The default index is searched once for each row, so it trains on no more than this many.
TRAINING_ROWS = 8192

# A search is thorough if it finds this fraction of what one with four times the effort finds.
MIN_RECALL = 0.995
# Enough queries to measure that.
TRIAL_QUERIES = 256


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedModel):
    """Turn rows into a sparse graph of their nearest neighbours, by way of an index.

    It stands before ``TSNE``, ``Isomap``, ``DBSCAN`` or ``KNeighborsClassifier`` with
    ``metric="precomputed"``. Each row of the graph is sorted by distance, with its zeros stored.

    Parameters
    ----------
    index : CompressedNeighbors, HammingNeighbors or None, default=None
        It is cloned and fitted. None is a seeded `CompressedNeighbors` with cells.
    n_neighbors : int, default=5
        With ``mode="distance"`` a row gets one entry more, since it is its own neighbour.
    mode : {"distance", "connectivity"}, default="distance"
    metric : {"euclidean", "cosine"}, default="euclidean"
        The metric is cosine if this or the index says so. Inner product is refused, since it is no
        distance. Among codes, the cosine and the number of differing bits rank alike, so a
        `HammingNeighbors` counts bits under either metric.
    rerank : bool, default=True
        Keep a reference to the rows, and give exact distances. `HammingNeighbors` ignores it.
        The fit then raises the candidates and the probes until more would find few nearer rows.

    Attributes
    ----------
    index_ : estimator
    effort_ : dict
        The arguments that the index is searched with.
    n_samples_fit_, n_features_in_, format_version_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.

    See Also
    --------
    sklearn.neighbors.KNeighborsTransformer : The exact version.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> X, y = load_digits(return_X_y=True)
    >>> model = make_pipeline(NeighborsTransformer(), KNeighborsClassifier(metric="precomputed"))
    >>> model.fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.95
    True
    """

    index_: CompressedNeighbors | HammingNeighbors
    n_samples_fit_: int
    rows_: Any
    effort_: dict[str, Any]

    def __init__(
        self,
        index: BaseEstimator | None = None,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        metric: str = "euclidean",
        rerank: bool = True,
    ) -> None:
        self.index = index
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.rerank = rerank

    def fit(self, X: MatrixLike, y: MatrixLike | None = None) -> Self:
        """Index the rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features); or codes
        y : labels or None, default=None
            Passed to the index.

        Returns
        -------
        self
        """
        check_integer("n_neighbors", self.n_neighbors, 1)
        check_option("mode", self.mode, MODES)
        check_flag("rerank", self.rerank)
        if "inner_product" in (self.metric, getattr(self.index, "metric", None)):
            raise ValueError(
                "metric must be a distance, which 'inner_product' is not. Try 'cosine'."
            )
        check_option("metric", self.metric, ("euclidean", "cosine"))
        draft = self._draft()
        rows = read_rows(draft, X, reset=True)
        index = self._new_index(rows).fit(X, y)
        kept = rows if self.rerank and isinstance(index, CompressedNeighbors) else None
        effort = {} if kept is None else enough_effort(index, kept, self._n_entries)
        self._replace_fitted(
            **vars(draft), index_=index, rows_=kept, effort_=effort, n_samples_fit_=rows.shape[0]
        )
        return self

    def transform(self, X: MatrixLike) -> sparse.csr_matrix | sparse.csr_array:
        """The graph from these rows to their nearest indexed ones.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features); or codes

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        distances, indices = self._search(X)
        return as_graph(distances, indices, self.n_samples_fit_, self.mode)

    def fit_transform(
        self, X: MatrixLike, y: MatrixLike | None = None
    ) -> sparse.csr_matrix | sparse.csr_array:
        """Index the rows, and give their own graph, in which each comes first, at distance 0.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        CSR matrix of shape (n_samples, n_samples)
        """
        distances, indices = self.fit(X, y)._search(X)
        own = np.arange(len(indices))
        distances, indices = without_self(distances, indices, own)
        distances = np.column_stack([np.zeros(len(own)), distances])
        indices = np.column_stack([own, indices])
        return as_graph(distances, indices, len(own), self.mode)

    def _search(self, X: MatrixLike) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        read_rows(self, X, reset=False, min_rows=0)
        k = self._n_entries
        if self.rows_ is None or isinstance(self.index_, HammingNeighbors):
            return self.index_.kneighbors(X, k)
        effort = dict(self.effort_)
        effort["n_candidates"] = max(effort.get("n_candidates", 0), default_candidates(k))
        return self.index_.kneighbors(X, k, rerank=self.rows_, **effort)

    @property
    def _n_entries(self) -> int:
        return self.n_neighbors + 1 if self.mode == "distance" else self.n_neighbors

    def _new_index(self, X: Matrix) -> Any:
        if isinstance(self.index, HammingNeighbors):
            return clone(self.index)
        if isinstance(self.index, CompressedNeighbors):
            index = clone(self.index)
            return index.set_params(metric="cosine") if self.metric == "cosine" else index
        if self.index is not None:
            raise TypeError(
                "index must be a CompressedNeighbors, a HammingNeighbors or None; got "
                f"{self.index!r}."
            )
        if not suits_cells(X):
            return CompressedNeighbors(metric=self.metric)
        hasher = ReconstructiveHashing(
            default_bits(X.shape[1]), repair=False, max_samples=TRAINING_ROWS, random_state=0
        )
        return CompressedNeighbors(hasher, metric=self.metric, n_cells=int(X.shape[0] ** 0.5))

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not isinstance(self.index, HammingNeighbors)
        return tags


def enough_effort(index: CompressedNeighbors, X: Matrix, k: int) -> dict[str, int]:
    """The ``n_candidates`` and ``n_probes`` for the k nearest, given the checked, indexed rows X.

    Codes cannot tell apart the rows of a tight cluster, so all of those must be re-ranked.
    """
    state = index._fitted_state()
    n_rows = state.n_rows
    k = min(k, n_rows)
    queries = X[random_rows(n_rows, TRIAL_QUERIES, np.random.default_rng(0))]
    effort = {"n_candidates": default_candidates(k)}
    limits = {"n_candidates": n_rows}
    if state.model.n_cells > 1 and index.n_probes == "auto":
        effort["n_probes"] = automatic_probes(state.model.probe_curve, k, n_rows, n_rows)
        limits["n_probes"] = state.model.n_cells

    def distances(options: dict[str, int]) -> np.ndarray:
        return index._search(state, queries, k, rerank=X, **options)[0]

    for name, limit in limits.items():
        while effort[name] < limit:
            kth_distances = distances(effort | {name: 4 * effort[name]})[:, -1:]
            if np.mean(distances(effort) <= kth_distances) >= MIN_RECALL:
                break
            effort[name] *= 2
    return effort
