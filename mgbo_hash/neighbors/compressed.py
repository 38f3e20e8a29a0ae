"""Nearest neighbours of float queries, among rows that are kept only as codes."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.checks import check_flag, check_integer, check_option, check_verbose
from mgbo_hash._support.progress import stage
from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import Codes
from mgbo_hash.estimators.reconstructive import ReconstructiveHashing
from mgbo_hash.features.reading import check_all_finite, read_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.neighbors.asymmetric_scan import AsymmetricScanner
from mgbo_hash.neighbors.base import StoredIndex
from mgbo_hash.neighbors.driver import search
from mgbo_hash.neighbors.rerank import row_reader, sort_exactly
from mgbo_hash.quantization.checks import check_decoder_rows, check_lengths
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.foreign import decoder_of
from mgbo_hash.quantization.ranker import METRICS, Ranker

# The default hasher has a bit for each feature, in whole bytes and within these bounds.
DEFAULT_BITS = 32, 256
# Rows that a least-squares decoder is fitted to, and rows that a hasher is given at a time.
DECODER_ROWS, CHUNK_ROWS = 32_768, 16_384
# The form of a hasher's output, -1 or 0 for a bit that is off, is judged from this many rows.
FORM_ROWS = 64
# Unless told, re-ranking reads this many rows for each neighbour, and at least this many in all.
CANDIDATES_PER_NEIGHBOR, MIN_CANDIDATES = 5, 50
# Quantized norms can misplace rows at the end of a list, so this many more are decoded and sorted.
SPARE_CANDIDATES = 4


@stored
class CompressedNeighbors(StoredIndex):
    """Asymmetric search in an index that keeps a code and one norm for each row.

    Rows are ranked by the distance from the query to what their codes decode to, up to the rounding
    of that norm. Distances are in X's units, smaller is nearer, and ties go to the lower index.

    Parameters
    ----------
    hasher : estimator or None, default=None
        Any transformer that gives codes. It is cloned and fitted; wrap a fitted one in
        ``sklearn.frozen.FrozenEstimator``. Unless it is a `ReconstructiveHashing` or has an affine
        ``inverse_transform``, it gets a least-squares decoder. None means a seeded
        `ReconstructiveHashing` with a bit for each feature, from 32 to 256.
    n_neighbors : int, default=5
        The default for `kneighbors`.
    metric : {"euclidean", "cosine", "inner_product"}, default="euclidean"
        The distance for "cosine" is 1 minus the cosine, and for "inner_product" minus the product.
        Under cosine a zero query is at 1 from all rows. So is a zero row when re-ranked; its code
        alone has some direction, like any other.
    verbose : bool, default=False
        Show the progress of indexing. A verbose hasher turns this on too.

    Attributes
    ----------
    hasher_ : estimator
    codes_ : uint8 ndarray of shape (n_samples_fit_, ceil(n_bits / 8))
        The packed codes.
    norms_ : ndarray of shape (n_samples_fit_,)
        Their decoded lengths, on a scale of the index's own: mostly one byte each if the rows have
        one length, and four if not.
    ranker_ : object
        The stored decoder. What is in it is not part of the interface.
    n_samples_fit_, n_features_in_, format_version_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X = load_digits().data
    >>> index = CompressedNeighbors(ReconstructiveHashing(64, random_state=0)).fit(X)
    >>> distances, indices = index.kneighbors(X[:1], 3, rerank=X)
    >>> distances.round(1).tolist(), indices.tolist()
    ([[0.0, 11.0, 12.8]], [[0, 877, 1365]])
    """

    hasher_: Any
    norms_: np.ndarray
    ranker_: Ranker

    def __init__(
        self,
        hasher: Any = None,
        *,
        n_neighbors: int = 5,
        metric: str = "euclidean",
        verbose: bool = False,
    ) -> None:
        self.hasher = hasher
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a clone of the hasher, and index the rows. A failure leaves the index as it was.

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
        rows = draft._read(X, reset=True)
        draft._fit(draft._for_hasher(X, rows), rows, y)
        check_lengths(draft.hasher_, draft.ranker_.decoder, self.metric, rows)
        self._replace_fitted(**vars(draft))
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Append rows; or `fit`, if nothing is fitted yet. A failure leaves the index as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels or None, default=None
            Used only by a first call.

        Returns
        -------
        self
        """
        if not hasattr(self, "codes_"):
            return self.fit(X, y)
        rows, decoder = self._read(X, reset=False), getattr(self.hasher_, "decoder_", None)
        if isinstance(decoder, Decoder) and not np.array_equal(
            decoder.weights, self.ranker_.decoder.weights
        ):
            raise ValueError("The frozen hasher was fitted again after this index: call fit.")
        check_decoder_rows(self.hasher_, self.ranker_.decoder, self.n_samples_fit_)
        check_lengths(self.hasher_, self.ranker_.decoder, self.ranker_.metric, rows)
        codes = self._encode(self._for_hasher(X, rows))
        self._append(norms_=self.ranker_.norms(codes), codes_=codes)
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

        Returns
        -------
        distances : float64 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        check_is_fitted(self)
        check_flag("return_distance", return_distance)
        if X is None:
            raise ValueError("X must hold the queries: the index keeps no rows to query with.")
        X, allowed = self._read(X, reset=False), self._read_mask(where)
        k = self._neighbor_count(n_neighbors, X.shape[0], allowed, skips_self=False)
        check_integer("n_candidates", n_candidates, k, also=[None])
        decoder, codes = self.ranker_.decoder, self.codes_
        if rerank is not None:
            count = int(n_candidates or max(CANDIDATES_PER_NEIGHBOR * k, MIN_CANDIDATES))
            fetch = row_reader(rerank, self)
        elif n_candidates is None:
            count, fetch = k + SPARE_CANDIDATES, lambda numbers: decoder(codes[numbers])
        else:
            raise ValueError("n_candidates is the length of the list to re-rank: pass rerank too.")
        scanner = AsymmetricScanner(self.ranker_, codes, self.norms_)
        sort = partial(sort_exactly, fetch, decoder.weights.shape[1], self.ranker_.metric)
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
    ) -> sparse.csr_matrix:
        """The result of `kneighbors` as a graph, as scikit-learn's ``NearestNeighbors`` gives it.

        Parameters
        ----------
        X, n_neighbors, where, rerank, n_candidates
            As in `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or distances.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        check_option("mode", mode, ("connectivity", "distance"))
        distances, indices = self.kneighbors(
            X, n_neighbors, where=where, rerank=rerank, n_candidates=n_candidates
        )
        entries = distances.ravel() if mode == "distance" else np.ones(indices.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        shape = len(indices), self.n_samples_fit_
        return sparse.csr_matrix((entries, indices.ravel(), starts), shape)

    def _fit(self, given: Any, X: Any, y: Any) -> None:
        check_integer("n_neighbors", self.n_neighbors, 1)
        check_option("metric", self.metric, METRICS)
        check_verbose(self.verbose)
        self.hasher_ = self._new_hasher(X.shape[1]).fit(given, y)
        self.codes_ = self._encode(given)
        rows = random_rows(X.shape[0], DECODER_ROWS, np.random.default_rng(0))
        output = self.hasher_.transform(getattr(given, "iloc", given)[:FORM_ROWS])
        with serial_blas:
            decoder = decoder_of(self.hasher_, X, rows, self.codes_[rows], output)
            self.ranker_ = Ranker.fit(decoder, self.metric, self.codes_[rows])
        self.norms_ = self.ranker_.norms(self.codes_)

    def _new_hasher(self, n_features: int) -> Any:
        if self.hasher is None:
            n_bits = int(np.clip(-(-n_features // 8) * 8, *DEFAULT_BITS))
            metric = "cosine" if self.metric == "cosine" else "auto"
            return ReconstructiveHashing(
                n_bits, metric=metric, random_state=0, verbose=self.verbose
            )
        methods = "fit", "transform", "get_params"
        if isinstance(self.hasher, type) or not all(hasattr(self.hasher, m) for m in methods):
            raise TypeError(
                f"hasher must be a scikit-learn transformer or None; got {self.hasher!r}."
            )
        return clone(self.hasher)

    def _read(self, X: Any, *, reset: bool) -> Any:
        X = read_rows(self, X, reset=reset, min_rows=1)
        check_all_finite(X)
        return X

    def _for_hasher(self, given: Any, X: Any) -> Any:
        """A table with named columns goes to the hasher as it came, since it may want the names."""
        return given if hasattr(self, "feature_names_in_") and hasattr(given, "columns") else X

    def _encode(self, X: Any) -> np.ndarray:
        """The packed codes of checked rows, made a chunk at a time."""
        chunks, parts = row_blocks(X.shape[0], CHUNK_ROWS), []
        verbose = self.verbose or getattr(self.hasher_, "verbose", False)
        with stage("indexing", verbose, len(chunks)) as tick:
            for chunk in chunks:
                output = self.hasher_.transform(getattr(X, "iloc", X)[chunk])
                parts.append(Codes.read(output, "The output of the hasher's transform").packed)
                tick()
        return np.ascontiguousarray(np.concatenate(parts))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
