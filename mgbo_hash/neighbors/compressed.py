"""Nearest neighbours of float queries, among rows that are kept only as codes."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import Tags

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash._support.checks import (
    as_generator,
    check_flag,
    check_integer,
    check_memory,
    check_option,
    check_verbose,
    warn,
)
from mgbo_hash._support.storage import stored
from mgbo_hash.estimators.reconstructive import ReconstructiveHashing
from mgbo_hash.features.reading import check_all_finite, read_rows
from mgbo_hash.features.sampling import block_rows, random_rows
from mgbo_hash.metrics.folds import MAX_QUERIES, true_neighbors
from mgbo_hash.neighbors.appending import check_hasher_unchanged, check_new_rows
from mgbo_hash.neighbors.base import BaseNeighbors
from mgbo_hash.neighbors.coding import Coder, fit_cells, fit_flat
from mgbo_hash.neighbors.driver import search, without_self
from mgbo_hash.neighbors.rerank import read_originals, sort_decoded, sort_originals
from mgbo_hash.neighbors.scanners.asymmetric import AsymmetricScanner
from mgbo_hash.neighbors.scanners.lists import InvertedLists
from mgbo_hash.quantization.cells import CellRanker
from mgbo_hash.quantization.checks import check_lengths
from mgbo_hash.quantization.ranker import METRICS, Ranker
from mgbo_hash.quantization.scores import SideData

# The default hasher has a bit for each feature, in whole bytes and within these bounds.
DEFAULT_BITS = 32, 256
# Unless told, re-ranking reads this many rows for each neighbour, and at least this many in all.
CANDIDATES_PER_NEIGHBOR, MIN_CANDIDATES = 5, 50
# Rounded terms can misplace rows at the end of a list, so this many more are decoded and sorted.
SPARE_CANDIDATES = 4
# So that a cell's number fits two bytes.
MAX_CELLS = 2**16


@stored
class CompressedNeighbors(BaseNeighbors):
    r"""Asymmetric search in an index that keeps only a short code of each row.

    With cells it is an inverted file. A row is its nearest k-means centroid c, plus its residual's
    length in the direction that its code b decodes to:

    .. math:: \hat{x} = c + \|x - c\| \, \frac{b W + w}{\|b W + w\|}

    Rows are ranked by the distance from the query to `reconstruct`'s rows. Distances are in X's
    units, smaller is nearer, and ties go to the lower index.

    Parameters
    ----------
    hasher : estimator or None, default=None
        Any transformer that gives codes. It is cloned and fitted; without cells, wrap a fitted one
        in ``sklearn.frozen.FrozenEstimator``. Unless it is a `ReconstructiveHashing` or has an
        affine ``inverse_transform``, it gets a least-squares decoder. None means a
        `ReconstructiveHashing` with a bit for each feature, from 32 to 256.
    n_neighbors : int, default=5
        The default for `kneighbors`.
    metric : {"euclidean", "cosine", "inner_product"}, default="euclidean"
        The distance for "cosine" is 1 minus the cosine, and for "inner_product" minus the product.
        Under cosine a zero query is at 1 from all rows. So is a zero row, with cells or when
        re-ranked.
    n_cells : int, "auto" or None, default=None
        At most 65,536, and capped by the distinct rows. "auto" is a tenth of the training rows, up
        to 4,096. None is a flat index, which scans all rows.
    n_probes : int or "auto", default="auto"
        The nearest cells that a query scans; more if those hold too few allowed rows. "auto" is as
        many as held over 99% of the true neighbours of some rows that the fit left out.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the cells and the default hasher.
    verbose : bool, default=False
        Show the progress of indexing. A verbose hasher turns this on too.

    Attributes
    ----------
    hasher_ : estimator
        With cells, it codes the directions of the residuals.
    codes_ : uint8 ndarray of shape (n_samples_fit_, ceil(n_bits / 8))
        The packed codes, assembled each time that they are read.
    norms_ : ndarray of shape (n_samples_fit_,)
        Quantized norms, on a scale of the index's own: mostly one byte each, but four in a flat
        index of rows whose lengths differ.
    cells_ : ndarray of shape (n_samples_fit_,)
    n_cells_, n_probes_ : int
        Each row's cell, the number of cells, and the automatic probes. Only with cells.
    removed_ : bool ndarray of shape (n_samples_fit_,)
    n_samples_fit_, n_removed_, n_features_in_, format_version_ : int
    ranker_ : object
        The stored decoder and centroids. What is in it is not part of the interface.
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

    _ROW_ARRAYS = "norms_", "cells_", "gains_"
    hasher_: Any
    norms_: np.ndarray
    cells_: np.ndarray
    n_probes_: int
    ranker_: Ranker | CellRanker
    _lists_: InvertedLists

    def __init__(
        self,
        hasher: Any = None,
        *,
        n_neighbors: int = 5,
        metric: str = "euclidean",
        n_cells: int | str | None = None,
        n_probes: int | str = "auto",
        random_state: Any = 0,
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
    def codes_(self) -> np.ndarray:
        """The packed codes."""
        return self._lists_.all_codes()

    def fit(self, X: Any, y: Any = None) -> Self:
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
        draft = self._draft()
        draft._fit(X, y)
        self._replace_fitted(**vars(draft))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Append rows; or `fit`, if nothing is fitted yet. A failure leaves the index as it was.

        Rows that the model codes much worse than its training rows get a `DriftWarning`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels or None, default=None
            Used only by a first call.

        Returns
        -------
        self
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        rows = self._read(X, reset=False, min_rows=0)
        if rows.shape[0]:
            given = self._for_hasher(X, rows)
            check_hasher_unchanged(self, given)
            codes, side = self._coder.encode(given, rows, self.verbose)
            recent = check_new_rows(self, self._coder, rows, codes, side)
            self._append(side, _lists_=self._extended(codes, side), _recent_=recent)
        return self

    def kneighbors(
        self,
        X: Any,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        where: Any = None,
        rerank: Any = None,
        n_candidates: int | None = None,
        n_probes: int | None = None,
    ) -> Any:
        """Find the nearest rows of each query, nearest first.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
        n_neighbors : int or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True
        where : boolean array-like of shape (n_samples_fit_,) or None, default=None
            Only the rows at which it is True are searched.
        rerank : array-like or sparse matrix of shape (n_samples_fit_, n_features), default=None
            The original rows, perhaps a memory map. The candidates alone are read, and the
            distances returned are theirs.
        n_candidates : int or None, default=None
            The length of the list that is re-ranked. None means ``5 * n_neighbors``, at least 50.
        n_probes : int or None, default=None
            None means the constructor's value. ``n_cells_`` or more means all cells.

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        self._check_fitted()
        check_flag("return_distance", return_distance)
        if X is None:
            raise ValueError("X must hold the queries: the index keeps no rows to query with.")
        # Rows that another thread appends from here on are not seen.
        lists, ranker, X = self._lists_, self.ranker_, self._read(X, reset=False)
        allowed = self._allowed(where, lists.n_rows)
        n_allowed = lists.n_rows if allowed is None else int(np.count_nonzero(allowed))
        k = self._neighbor_count(n_neighbors, X.shape[0], n_allowed, where)
        check_integer("n_candidates", n_candidates, k, also=[None])
        if rerank is not None:
            count = int(n_candidates or max(CANDIDATES_PER_NEIGHBOR * k, MIN_CANDIDATES))
            rows = read_originals(
                rerank, getattr(self, "feature_names_in_", None), (lists.n_rows, X.shape[1])
            )
            sort = partial(sort_originals, rows, ranker.width, ranker.metric)
        elif n_candidates is None:
            count, sort = (
                k + SPARE_CANDIDATES,
                partial(sort_decoded, self._decode, ranker.width, ranker.metric),
            )
        else:
            raise ValueError("n_candidates is the length of the list to re-rank: pass rerank too.")

        sizes, probes = lists.sizes, self._probe_count(n_probes)
        if where is not None and len(sizes) > 1:
            sizes = np.bincount(self.cells_[: lists.n_rows][allowed], minlength=len(sizes))
        # A mask thins the cells out, so that a query's neighbours lie in more of them.
        probes = min(round(probes * lists.n_rows / n_allowed), int(np.count_nonzero(sizes)))
        scanner = AsymmetricScanner(ranker, lists, probes, sizes == 0)
        distances, indices = search(scanner, X, k, allowed, count, sort)
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self,
        X: Any,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        where: Any = None,
        rerank: Any = None,
        n_candidates: int | None = None,
        n_probes: int | None = None,
    ) -> Any:
        """The result of `kneighbors` as a graph, as scikit-learn's ``NearestNeighbors`` gives it.

        Parameters
        ----------
        X, n_neighbors, where, rerank, n_candidates, n_probes
            As in `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or distances.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        options = {"rerank": rerank, "n_candidates": n_candidates, "n_probes": n_probes}
        return self._graph(mode, X, n_neighbors, where=where, **options)

    def reconstruct(self, indices: Any) -> np.ndarray:
        """The rows as the index sees them, in X's units; with cells under cosine, at unit length.

        Parameters
        ----------
        indices : int or array-like of int

        Returns
        -------
        float64 ndarray of shape ``(*indices.shape, n_features)``
        """
        numbers = self._read_indices(indices)
        rows, width = numbers.ravel(), self.n_features_in_
        check_memory(
            8 * len(rows) * width, f"{len(rows):,} decoded rows", "Decode fewer at a time."
        )

        def decode(part: slice) -> np.ndarray:
            decoded = self._decode(rows[part])
            return decoded.toarray() if sparse.issparse(decoded) else decoded

        decoded = stack_blocks(
            decode, (len(rows), width), np.float64, block_rows(self.ranker_.weights)
        )
        return decoded.reshape(*numbers.shape, width)

    def score(self, X: Any, y: Any = None) -> float:
        """Recall@k without re-ranking, when X is indexed under this model and queries itself.

        k is ``n_neighbors``. Each row, or a fixed 2,000 of them, looks for its true neighbours
        among the others. The index's own rows play no part.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        float
        """
        self._check_fitted()
        rows, twin = self._read(X, reset=False, min_rows=2), object.__new__(type(self))
        twin.__dict__.update(vars(self))
        codes, side = self._coder.encode(self._for_hasher(X, rows), rows)
        twin.clear()._append(side, _lists_=twin._extended(codes, side))
        twin.__dict__.pop("feature_names_in_", None)
        queries = random_rows(rows.shape[0], MAX_QUERIES, np.random.default_rng(0))
        k = min(self.n_neighbors, rows.shape[0] - 1)
        if 2 * k > rows.shape[0]:
            warn(
                f"This fold of {rows.shape[0]} rows is too small for "
                f"n_neighbors={self.n_neighbors}."
            )
        distances, indices = twin.kneighbors(rows[queries], k + 1)
        found = without_self(distances, indices, queries)[1]
        truth = true_neighbors(rows, queries, self.ranker_.metric, k)
        return float(np.mean([np.isin(*pair).mean() for pair in zip(truth, found, strict=True)]))

    def _fit(self, X: Any, y: Any) -> None:
        check_integer("n_neighbors", self.n_neighbors, 1)
        check_option("metric", self.metric, METRICS)
        check_integer("n_cells", self.n_cells, 1, MAX_CELLS, also=["auto", None])
        check_integer("n_probes", self.n_probes, 1, also=["auto"])
        check_verbose(self.verbose)
        rows, rng = self._read(X, reset=True), as_generator(self.random_state)
        hasher, given = self._new_hasher(rows.shape[1]), self._for_hasher(X, rows)
        if self.n_cells is None:
            self.__dict__.update(fit_flat(hasher, given, rows, y, self.metric))
        else:
            self.__dict__.update(
                fit_cells(hasher, rows, y, self.metric, self.n_cells, rng, self.verbose)
            )
        if isinstance(self.ranker_, Ranker):
            check_lengths(self.hasher_, self.ranker_.decoder, self.metric, rows, UserWarning)
        self._index(*self._coder.encode(given, rows, self.verbose))

    def _index(self, codes: np.ndarray, side: SideData) -> None:
        """Make these the only rows."""
        self._lists_ = InvertedLists.empty(getattr(self, "n_cells_", 1), codes.shape[1])
        self.__dict__.update(side, _lists_=self._extended(codes, side))

    def _extended(self, codes: np.ndarray, side: SideData) -> InvertedLists:
        return self._lists_.extended(*self._coder.list_rows(codes, side))

    @property
    def _coder(self) -> Coder:
        return Coder(self.hasher_, self.ranker_)

    def _decode(self, numbers: np.ndarray) -> Any:
        side = self._row_arrays(numbers)
        return self.ranker_.decode(self._lists_.codes(numbers, side.get("cells_")), side)

    def _probe_count(self, n_probes: Any) -> int:
        count = self.n_probes if n_probes is None else n_probes
        check_integer("n_probes", count, 1, also=["auto"])
        return (
            getattr(self, "n_probes_", 1) if isinstance(count, str) else min(int(count), MAX_CELLS)
        )

    def _kept(self, rows: np.ndarray) -> dict[str, Any]:
        lists = self._lists_.take(rows, self.ranker_.reach(self._row_arrays(rows)))
        return {"_lists_": lists, "_recent_": None}

    def _merged(self, other: Self) -> dict[str, Any]:
        own, others = (
            f"{len(one.ranker_.weights)} bits under {one.ranker_.metric!r}" for one in (self, other)
        )
        if own != others:
            raise ValueError(f"The indexes differ in metric or code length: {own}, and {others}.")
        if not self._coder.equals(
            other._coder, takes_arrays=not hasattr(self, "feature_names_in_")
        ):
            raise ValueError(
                "The other index has another model, so its codes mean something else. Build each "
                "shard as copy.deepcopy(index).clear().partial_fit(rows)."
            )
        parts = [segment.rows() for segment in other._lists_.segments]
        return {"_lists_": self._lists_.extended(parts, other._lists_.reach)}

    def _new_hasher(self, n_features: int) -> Any:
        if self.hasher is None:
            metric = "cosine" if self.metric == "cosine" and self.n_cells is None else "auto"
            return ReconstructiveHashing(
                default_bits(n_features),
                metric=metric,
                random_state=self.random_state,
                verbose=self.verbose,
            )
        methods = "fit", "transform", "get_params"
        if isinstance(self.hasher, type) or not all(hasattr(self.hasher, m) for m in methods):
            raise TypeError(
                f"hasher must be a scikit-learn transformer or None; got {self.hasher!r}."
            )
        return clone(self.hasher)

    def _read(self, X: Any, *, reset: bool, min_rows: int = 1) -> Any:
        X = read_rows(self, X, reset=reset, min_rows=min_rows)
        check_all_finite(X)
        return X

    def _for_hasher(self, given: Any, X: Any) -> Any:
        """A table with named columns goes to the hasher as it came, since it may want the names."""
        return given if hasattr(self, "feature_names_in_") and hasattr(given, "columns") else X

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | (
            {"codes_": self.codes_} if hasattr(self, "_lists_") else {}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: one for name, one in state.items() if name != "codes_"})
        if "codes_" in state:
            if "n_decoder_rows_" not in state:  # Format 2 did not record how its decoder was made.
                is_own = hasattr(self.hasher_, "inverse_transform")
                self.n_decoder_rows_ = None if is_own else len(state["codes_"])
            self._index(np.asarray(state["codes_"]), self._row_arrays())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def default_bits(n_features: int) -> int:
    """The code length of the default hasher."""
    return int(np.clip(-(-n_features // 8) * 8, *DEFAULT_BITS))
