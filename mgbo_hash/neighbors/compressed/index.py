"""Nearest neighbours of float queries, among rows that are kept only as codes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags, check_consistent_length, get_tags

from mgbo_hash._support import lazy
from mgbo_hash._support.aliases import Matrix, MatrixLike, Seed
from mgbo_hash._support.alignment import check_aligned, row_labels
from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash._support.checks import (
    as_generator,
    check_flag,
    check_integer,
    check_memory,
    check_option,
    check_verbose,
)
from mgbo_hash._support.containers import as_dense, is_pandas
from mgbo_hash.features.reading import check_all_finite, read_rows
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing
from mgbo_hash.metrics.folds import read_weights, sample_queries
from mgbo_hash.neighbors.base import BaseNeighbors, read_indices
from mgbo_hash.neighbors.compressed.centroids import automatic_probes
from mgbo_hash.neighbors.compressed.drift import hit_fractions
from mgbo_hash.neighbors.compressed.model import Batch
from mgbo_hash.neighbors.compressed.pairs import METRICS
from mgbo_hash.neighbors.compressed.rerank import (
    OriginalRows,
    search_and_rerank,
)
from mgbo_hash.neighbors.compressed.scan import AsymmetricScanner
from mgbo_hash.neighbors.compressed.state import CompressedState
from mgbo_hash.neighbors.compressed.training import fit_model, is_frozen
from mgbo_hash.neighbors.driver import MODES, Neighbors, as_graph, search, without_self
from mgbo_hash.neighbors.filters import RowFilter

# The default hasher has a bit for each feature, in whole bytes and within these bounds.
MIN_DEFAULT_BITS = 32
MAX_DEFAULT_BITS = 256
# Unless told, re-ranking reads this many rows for each neighbour, and at least this many in all.
CANDIDATES_PER_NEIGHBOR = 5
MIN_CANDIDATES = 50
# Rounded terms can misplace rows at the end of a list, so this many more are decoded and sorted.
SPARE_CANDIDATES = 4
# So that a cell's number fits two bytes.
MAX_CELLS = 2**16


class CompressedNeighbors(BaseNeighbors[CompressedState]):
    r"""Asymmetric search in an index that keeps only a short code of each row.

    It is an inverted file. A row is its nearest k-means centroid c, plus its residual's length in
    the direction that its code b decodes to:

    .. math:: \hat{x} = c + \|x - c\| \, \frac{b W + w}{\|b W + w\|}

    Rows are ranked by the distance from the query to `reconstruct`'s rows. Distances are in X's
    units, smaller is nearer, and ties go to the lower index.

    Parameters
    ----------
    hasher : estimator or None, default=None
        Any transformer that gives codes. It is cloned and fitted, unless it is wrapped in
        ``sklearn.frozen.FrozenEstimator``. Unless it is a `ReconstructiveHashing` or has an affine
        ``inverse_transform``, it gets a least-squares decoder. None means a `ReconstructiveHashing`
        with a bit for each feature, from 32 to 256.
    n_neighbors : int, default=5
        The default for `kneighbors`.
    metric : {"euclidean", "cosine", "inner_product"}, default="euclidean"
        The distance for "cosine" is 1 minus the cosine, and for "inner_product" minus the product.
        Under cosine, a zero vector is at 1 from all others.
    n_cells : int, "auto" or None, default="auto"
        At most 65,536, and capped by the distinct rows. None is one cell, so that a search scans
        all rows. "auto" is a tenth of the training rows, up to 4,096. But it is one cell if the
        hasher is frozen or no `ReconstructiveHashing`, or X has over 8,192 sparse columns. The
        hasher then codes the rows themselves, and not their residuals.
    n_probes : int or "auto", default="auto"
        The nearest cells that a query scans. If ``where`` or removals leave a fraction of the rows,
        the number is divided by that fraction. It also grows if the cells hold under k rows. "auto"
        is as many as hold some 97% of the true neighbours, given k, the index's size and the mask.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the cells and the default hasher.
    verbose : bool, default=False
        Show the progress of indexing. A verbose hasher turns this on too.

    Attributes
    ----------
    hasher_ : estimator
    codes_ : uint8 ndarray of shape (n_samples_fit_, ceil(n_bits / 8))
    norms_ : uint16 ndarray of shape (n_samples_fit_,)
    cells_ : ndarray of shape (n_samples_fit_,)
        Each row's packed code, the factor that scales its decoded residual, and its cell.
        They are assembled each time that they are read.
    n_cells_, n_probes_ : int
        The number of cells, and the automatic probes.
    removed_ : bool ndarray of shape (n_samples_fit_,)
    n_samples_fit_, n_removed_, n_features_in_, format_version_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.

    See Also
    --------
    ReconstructiveHashing : The hasher that it is made for.
    NeighborsTransformer : Its neighbours as a Pipeline step.

    References
    ----------
    .. [1] H. Jégou, M. Douze and C. Schmid, "Product quantization for nearest neighbor search",
       IEEE TPAMI 33(1), 2011.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X = load_digits().data
    >>> index = CompressedNeighbors(ReconstructiveHashing(64, random_state=0)).fit(X)
    >>> distances, indices = index.kneighbors(X[:1], 3, rerank=X)
    >>> distances.round(1).tolist(), indices.tolist()
    ([[0.0, 11.0, 12.8]], [[0, 877, 1365]])
    """

    def __init__(
        self,
        hasher: BaseEstimator | None = None,
        *,
        n_neighbors: int = 5,
        metric: str = "euclidean",
        n_cells: int | str | None = "auto",
        n_probes: int | str = "auto",
        random_state: Seed = 0,
        verbose: bool = False,
    ) -> None:
        self.hasher = hasher
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.n_cells = n_cells
        self.n_probes = n_probes
        self.random_state = random_state
        self.verbose = verbose

    @property
    def hasher_(self) -> BaseEstimator:
        """The fitted hasher."""
        return self._fitted_state().model.hasher

    @property
    def codes_(self) -> np.ndarray:
        """The packed codes."""
        return self._fitted_state().lists.rows().codes

    @property
    def norms_(self) -> np.ndarray:
        """The factor that scales each row's decoded residual, as 16 bits of a float32."""
        return self._fitted_state().lists.rows().scales

    @property
    def cells_(self) -> np.ndarray:
        """Each row's cell."""
        return self._fitted_state().lists.rows().cells

    @property
    def n_cells_(self) -> int:
        """The number of cells."""
        return self._fitted_state().model.n_cells

    @property
    def n_probes_(self) -> int:
        """The automatic number of probes, for ``n_neighbors`` among the rows that are live now."""
        state = self._fitted_state()
        curve = state.model.probe_curve
        return automatic_probes(curve, self.n_neighbors, state.live.count, state.n_rows)

    def fit(self, X: MatrixLike, y: MatrixLike | None = None) -> Self:
        """Fit the cells and a clone of the hasher, and index the rows. A failure changes nothing.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels or None, default=None
            Passed to the hasher.

        Returns
        -------
        self
        """
        with self._write_lock():
            draft = self._draft()
            state = draft._fit(X, y)
            self._replace_fitted(**vars(draft), _state_=state)
        return self

    def partial_fit(self, X: MatrixLike, y: MatrixLike | None = None) -> Self:
        """Append rows; or `fit`, if nothing is fitted yet. A failure leaves the index as it was.

        Rows that would keep under about half of the usual recall are refused, by a `DriftWarning`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels or None, default=None
            Used only by a first call.

        Returns
        -------
        self
        """
        with self._write_lock():
            state = self._state_
            if state is None:
                return self.fit(X, y)
            parts = (part for _, part in lazy.batches(X)) if lazy.is_lazy(X) else [X]
            for part in parts:
                batch = self._read(part, min_rows=0)
                if batch.X.shape[0]:
                    state = state.append(batch, row_labels(part), self.verbose)
            self._state_ = state
        return self

    def kneighbors(
        self,
        X: MatrixLike,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        where: ArrayLike | None = None,
        rerank: MatrixLike | None = None,
        n_candidates: int | None = None,
        n_probes: int | None = None,
        exclude: MatrixLike | None = None,
    ) -> Any:
        """Find the nearest rows of each query, nearest first.

        Other threads may search and write at the same time. ``where``, ``rerank`` and ``exclude``
        must cover exactly the indexed rows, so beside a writer, search a ``copy.copy(index)``.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
        n_neighbors : int or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True
        where : boolean array-like of shape (n_samples_fit_,) or None, default=None
            Only the rows at which it is True are searched.
        rerank : array-like or sparse matrix of shape (n_samples_fit_, n_features), default=None
            The original rows, whose distances are then returned. Only the candidates are read, so
            it may be a memory map, or any object with ``shape``, ``dtype`` and ``__getitem__``.
        n_candidates : int or None, default=None
            The length of the list that is re-ranked. None means ``5 * n_neighbors``, at least 50.
        n_probes : int or None, default=None
            None means the constructor's value. ``n_cells_`` or more means all cells.
        exclude : sparse matrix of shape (n_queries, n_samples_fit_) or None, default=None
            A query never gets a row at which its own row of this matrix is nonzero.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        state = self._fitted_state()
        check_flag("return_distance", return_distance)
        distances, indices = self._search(
            state,
            self._read_queries(X, exclude),
            n_neighbors,
            where=where,
            rerank=rerank,
            n_candidates=n_candidates,
            n_probes=n_probes,
            exclude=exclude,
        )
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self,
        X: MatrixLike,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        where: ArrayLike | None = None,
        rerank: MatrixLike | None = None,
        n_candidates: int | None = None,
        n_probes: int | None = None,
        exclude: MatrixLike | None = None,
    ) -> sparse.csr_matrix | sparse.csr_array:
        """The result of `kneighbors` as a graph, as scikit-learn's ``NearestNeighbors`` gives it.

        Parameters
        ----------
        X, n_neighbors, where, rerank, n_candidates, n_probes, exclude
            As in `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or distances.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        check_option("mode", mode, MODES)
        state = self._fitted_state()
        distances, indices = self._search(
            state,
            self._read_queries(X, exclude),
            n_neighbors,
            where=where,
            rerank=rerank,
            n_candidates=n_candidates,
            n_probes=n_probes,
            exclude=exclude,
        )
        return as_graph(distances, indices, state.n_rows, mode)

    def reconstruct(self, indices: ArrayLike) -> np.ndarray:
        """The rows as the index sees them, in X's units; under cosine, at unit length.

        Parameters
        ----------
        indices : int or array-like of int

        Returns
        -------
        float64 ndarray of shape ``(*indices.shape, n_features)``
        """
        state = self._fitted_state()
        numbers = read_indices(indices, state.n_rows)
        shape = (numbers.size, self.n_features_in_)
        check_memory(
            8 * shape[0] * shape[1], f"{numbers.size:,} decoded rows", "Decode fewer at a time."
        )
        places = state.lists.places(numbers.ravel())
        quantizer = state.model.quantizer

        def decode(block: slice) -> np.ndarray:
            return as_dense(quantizer.decode(state.lists.rows_at(places[block])))

        decoded = stack_blocks(decode, shape, np.float64, block_rows(quantizer.weights))
        return decoded.reshape(*numbers.shape, shape[1])

    def score(
        self, X: MatrixLike, y: MatrixLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Recall@k without re-ranking, when X is indexed under this model and queries itself.

        k is ``n_neighbors``. Each row, or a fixed 2,000 of them, looks for its true neighbours
        among the others. A row that ties with the k-th counts. The index's own rows play no part.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,) or None, default=None
            The weights of the queries.

        Returns
        -------
        float
        """
        model = self._fitted_state().model
        batch = self._read(X, min_rows=2)
        n_rows = batch.X.shape[0]
        k = self.n_neighbors
        if k >= n_rows - 1:
            raise ValueError(
                f"This fold of {n_rows} rows is too small for n_neighbors={k}, which takes in all "
                "of it, so all models score alike. Lower n_neighbors, or use larger folds."
            )
        check_aligned(X=X, sample_weight=sample_weight)

        fold = CompressedState.of(model, model.encode(batch))
        weights = read_weights(sample_weight, n_rows)
        queries, weights = sample_queries(np.flatnonzero(weights), weights[weights > 0])
        _, found = without_self(*self._search(fold, batch.X[queries], k + 1), queries)
        hits = hit_fractions(batch.X, queries, found, model.metric)
        return float(np.average(hits, weights=weights))

    def _fit(self, X: MatrixLike, y: MatrixLike | None) -> CompressedState:
        """The first state. This runs on a draft, where `read_rows` notes the columns."""
        check_integer("n_neighbors", self.n_neighbors, 1)
        check_option("metric", self.metric, METRICS)
        check_integer("n_cells", self.n_cells, 1, MAX_CELLS, also=["auto", None])
        check_integer("n_probes", self.n_probes, 1, also=["auto"])
        check_verbose(self.verbose)
        if self.hasher is not None:
            check_aligned(X=X, y=y)
        batch = self._read(X, reset=True)
        check_consistent_length(batch.X, None if self.hasher is None else y)
        rng = as_generator(self.random_state)
        model = fit_model(
            self._new_hasher(batch.X.shape[1]),
            batch,
            y,
            metric=self.metric,
            n_cells=self.n_cells,
            rng=rng,
            verbose=self.verbose,
        )
        return CompressedState.of(model, model.encode(batch, self.verbose), row_labels(X))

    def _search(
        self,
        state: CompressedState,
        queries: Matrix,
        n_neighbors: int | None,
        *,
        where: ArrayLike | None = None,
        rerank: Any = None,
        n_candidates: int | None = None,
        n_probes: int | None = None,
        exclude: MatrixLike | None = None,
    ) -> Neighbors:
        row_filter = RowFilter.read(state.live, state.labels, where, exclude, queries.shape[0])
        k = self._neighbor_count(n_neighbors, queries.shape[0], state.live, row_filter)
        check_integer("n_candidates", n_candidates, k, also=[None])
        if rerank is None and n_candidates is not None:
            raise ValueError("n_candidates is the length of the list to re-rank: pass rerank too.")
        originals = None
        if rerank is not None:
            names = getattr(self, "feature_names_in_", None)
            originals = OriginalRows.check(rerank, names, (state.n_rows, queries.shape[1]))
            if state.labels is not None and is_pandas(rerank):
                state.labels.check_order(rerank.index, "rerank", "the indexed rows")
        ranking = state.live_ranking if where is None else state.ranking(row_filter.allowed)

        def search_past(n_excluded: int, queries: Matrix, row_filter: RowFilter) -> Neighbors:
            count = self._probe_count(state, n_probes, k + n_excluded, row_filter.n_allowed)
            count = min(count, ranking.n_filled)
            scanner = AsymmetricScanner(
                state.model, state.lists, ranking, count, decodes=originals is None
            )
            if originals is None:
                return search(scanner, queries, k, row_filter, n_candidates=k + SPARE_CANDIDATES)
            n_listed = int(n_candidates or default_candidates(k))
            return search_and_rerank(scanner, queries, k, row_filter, n_listed, originals)

        if not len(row_filter.excluded):
            return search_past(0, queries, row_filter)
        # The rows that a query excludes may be its nearest, so it probes as for that many more.
        # Their number is rounded up to a power of two, so that the queries fall into a few groups.
        _, exponents = np.frexp(row_filter.excluded_counts())
        distances = np.empty((len(exponents), k))
        indices = np.empty((len(exponents), k), np.int64)
        for exponent in np.unique(exponents).tolist():
            group = np.flatnonzero(exponents == exponent)
            found = search_past(2**exponent - 1, queries[group], row_filter.of_queries(group))
            distances[group], indices[group] = found
        return distances, indices

    def _probe_count(
        self, state: CompressedState, n_probes: int | None, k: int, n_allowed: int
    ) -> int:
        count = self.n_probes if n_probes is None else n_probes
        check_integer("n_probes", count, 1, also=["auto"])
        if isinstance(count, str):
            return automatic_probes(state.model.probe_curve, k, n_allowed, state.n_rows)
        # A filter thins the cells out, so that a query's neighbours lie in more of them.
        return round(min(int(count), MAX_CELLS) * state.n_rows / n_allowed)

    def _new_hasher(self, n_features: int) -> BaseEstimator:
        if self.hasher is None:
            return ReconstructiveHashing(
                default_bits(n_features),
                random_state=self.random_state,
                verbose=self.verbose,
            )
        methods = "fit", "transform", "get_params"
        if isinstance(self.hasher, type) or not all(hasattr(self.hasher, m) for m in methods):
            raise TypeError(
                f"hasher must be a scikit-learn transformer or None; got {self.hasher!r}."
            )
        is_fitted_here = isinstance(self.hasher, BaseEstimator) and not is_frozen(self.hasher)
        if is_fitted_here and get_tags(self.hasher).input_tags.pairwise:
            raise ValueError(
                "hasher must take features, and this one takes a graph, as affinity='precomputed' "
                "does. Search its codes with HammingNeighbors."
            )
        return clone(self.hasher)

    def _read(self, X: MatrixLike, *, reset: bool = False, min_rows: int = 1) -> Batch:
        rows = read_rows(self, X, reset=reset, min_rows=min_rows)
        check_all_finite(rows)
        is_table = hasattr(self, "feature_names_in_") and hasattr(X, "columns")
        return Batch(rows, for_hasher=X if is_table else rows)

    def _read_queries(self, X: Any, exclude: MatrixLike | None) -> Any:
        if X is None:
            raise ValueError("X must hold the queries: the index keeps no rows to query with.")
        is_ordinary = type(X) is np.ndarray and X.ndim == 2 and X.dtype.char in "fd"
        has_no_names = "feature_names_in_" not in vars(self)
        has_our_columns = is_ordinary and has_no_names and X.shape[1] == self.n_features_in_
        # The full checks would be a good part of the time for one query. They give the errors.
        if has_our_columns and np.count_nonzero(np.isfinite(X)) == X.size:
            return X
        check_aligned(X=X, exclude=exclude)
        return self._read(X, min_rows=0).X

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def default_candidates(k: int) -> int:
    """The length of the list that is re-ranked, unless told."""
    return max(CANDIDATES_PER_NEIGHBOR * k, MIN_CANDIDATES)


def default_bits(n_features: int) -> int:
    """The code length of the default hasher."""
    return int(np.clip(-(-n_features // 8) * 8, MIN_DEFAULT_BITS, MAX_DEFAULT_BITS))
