"""Exact nearest neighbours among binary codes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.alignment import check_aligned, row_labels
from mgbo_hash._support.checks import check_flag, check_integer, check_option, check_real
from mgbo_hash.codes.packing import Codes
from mgbo_hash.neighbors.base import BaseNeighbors
from mgbo_hash.neighbors.driver import (
    MODES,
    Neighbors,
    as_graph,
    ragged_graph,
    search,
    without_self,
)
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.hamming.radius.matches import Matches
from mgbo_hash.neighbors.hamming.radius.search import search_own_rows, search_queries
from mgbo_hash.neighbors.hamming.scan import HammingScanner, search_groups
from mgbo_hash.neighbors.hamming.state import HammingState

# Far above real use.
MAX_BITS = 2**18 - 1


class HammingNeighbors(BaseNeighbors[HammingState]):
    """Exact search by Hamming distance, in the manner of scikit-learn's ``NearestNeighbors``.

    Distances count bits, and ties go to the lower index. A database with few distinct codes, as
    supervised hashing makes, is grouped once it has been queried enough, and is then much faster.

    Parameters
    ----------
    n_neighbors : int, default=5
        The default for `kneighbors`.
    radius : float, default=2
        The default for `radius_neighbors`. It counts bits, and is inclusive.

    Attributes
    ----------
    n_samples_fit_, n_removed_ : int
    removed_ : bool ndarray of shape (n_samples_fit_,)
    n_bits_ : int or None
        The width of the codes, or None if they came packed.
    codes_ : ndarray of shape (n_samples_fit_, n_words)
        The packed codes, padded to whole machine words.
    format_version_ : int

    See Also
    --------
    CompressedNeighbors : Search with the query left in floats.

    Examples
    --------
    >>> index = HammingNeighbors(n_neighbors=2).fit([[1, 1, 1], [0, 0, 0], [1, 0, 1]])
    >>> distances, indices = index.kneighbors([[0, 0, 1]])
    >>> distances.tolist(), indices.tolist()
    ([[1, 1]], [[1, 2]])
    """

    def __init__(self, n_neighbors: int = 5, radius: float = 2) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius

    @property
    def codes_(self) -> np.ndarray:
        """The codes, as machine words."""
        return self._fitted_state().words.values

    @property
    def n_bits_(self) -> int | None:
        """The width of the codes, or None if they came packed."""
        return self._fitted_state().n_bits

    def fit(self, X: ArrayLike, y: MatrixLike | None = None) -> Self:
        """Index a database of codes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_bits), or packed uint8
        y : ignored

        Returns
        -------
        self
        """
        check_integer("n_neighbors", self.n_neighbors, 1)
        codes = Codes.read(X, "X")
        if len(codes) == 0:
            raise ValueError("X must hold at least one code; got none.")
        check_integer("The number of bits in X", codes.max_bits, 1, MAX_BITS)
        _whole_bits(self.radius, codes.max_bits)
        with self._write_lock():
            self._replace_fitted(_state_=HammingState.of(codes, row_labels(X)))
        return self

    def partial_fit(self, X: ArrayLike, y: MatrixLike | None = None) -> Self:
        """Append codes; or `fit`, if there are none yet. A failure leaves the index as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_bits), or packed uint8
        y : ignored

        Returns
        -------
        self
        """
        with self._write_lock():
            state = self._state_
            if state is None:
                return self.fit(X)
            self._state_ = state.append(state.read(X), row_labels(X))
        return self

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        where: ArrayLike | None = None,
        exclude: MatrixLike | None = None,
    ) -> Any:
        """Find the nearest codes of each query, nearest first.

        Other threads may search and write at the same time. ``where`` and ``exclude`` must cover
        exactly the indexed rows, so beside a writer, search a ``copy.copy(index)``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bits), packed uint8, or None, default=None
            None makes each indexed code query the others.
        n_neighbors : int or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True
        where : boolean array-like of shape (n_samples_fit_,) or None, default=None
            Only the codes at which it is True are searched.
        exclude : sparse matrix of shape (n_queries, n_samples_fit_) or None, default=None
            A query never gets a row at which its own row of this matrix is nonzero.

        Returns
        -------
        distances : int32 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        state = self._fitted_state()
        check_flag("return_distance", return_distance)
        distances, indices = self._search(state, X, n_neighbors, where, exclude)
        return (distances, indices) if return_distance else indices

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = True,
        *,
        where: ArrayLike | None = None,
    ) -> Any:
        """Find all codes within a distance of each query, that distance included.

        The search is exact. It uses multi-index hashing where that is estimated to be quicker than
        a scan. After many small searches it keeps those tables; ``sys.getsizeof`` counts them.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bits), packed uint8, or None, default=None
            None makes each indexed code query the others.
        radius : float or None, default=None
            A number of bits, not a fraction of them. None means the constructor's value.
        return_distance : bool, default=True
        sort_results : bool, default=True
            True puts the nearest first; False leaves the matches in the order of the database.
        where : boolean array-like of shape (n_samples_fit_,) or None, default=None
            Only the codes at which it is True are searched.

        Returns
        -------
        distances : object ndarray of shape (n_queries,)
            An int32 array for each query. Only if ``return_distance``.
        indices : object ndarray of shape (n_queries,)
            An int64 array for each query.
        """
        state = self._fitted_state()
        check_flag("return_distance", return_distance)
        check_flag("sort_results", sort_results)
        if X is None:
            matches = self._own_matches(state, np.arange(state.n_rows), radius, where, sort_results)
        else:
            matches = self._matches(state, X, radius, where, sort_results)
        indices = matches.by_query(matches.rows)
        return (matches.by_query(matches.distances), indices) if return_distance else indices

    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        mode: str = "connectivity",
        sort_results: bool = True,
        *,
        where: ArrayLike | None = None,
    ) -> sparse.csr_matrix | sparse.csr_array:
        """The result of `radius_neighbors` as a graph, for ``connected_components`` or ``DBSCAN``.

        Parameters
        ----------
        X, radius, sort_results, where
            As in `radius_neighbors`. If X is None, a removed row's row and column are empty.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or numbers of bits. A distance of zero is stored.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)

        Examples
        --------
        >>> index = HammingNeighbors(radius=1).fit([[1, 1, 1], [0, 0, 0], [1, 0, 1]])
        >>> index.radius_neighbors_graph().toarray().astype(int).tolist()
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]]

        ``DBSCAN`` needs the distances, and the radius as its ``eps``.

        >>> from sklearn.cluster import DBSCAN
        >>> graph = index.radius_neighbors_graph(mode="distance")
        >>> DBSCAN(eps=1, min_samples=2, metric="precomputed").fit_predict(graph).tolist()
        [0, -1, 0]
        """
        check_option("mode", mode, MODES)
        check_flag("sort_results", sort_results)
        state = self._fitted_state()
        if X is None:
            live_rows = np.flatnonzero(~state.live.removed())
            matches = self._own_matches(state, live_rows, radius, where, sort_results)
        else:
            matches = self._matches(state, X, radius, where, sort_results)
        return ragged_graph(matches.distances, matches.rows, matches.starts, state.n_rows, mode)

    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        where: ArrayLike | None = None,
        exclude: MatrixLike | None = None,
    ) -> sparse.csr_matrix | sparse.csr_array:
        """The result of `kneighbors` as a graph, as scikit-learn's ``NearestNeighbors`` gives it.

        Parameters
        ----------
        X, n_neighbors, where, exclude
            As in `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or numbers of bits.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        check_option("mode", mode, MODES)
        state = self._fitted_state()
        distances, indices = self._search(state, X, n_neighbors, where, exclude)
        return as_graph(distances, indices, state.n_rows, mode)

    def _search(
        self,
        state: HammingState,
        X: MatrixLike,
        n_neighbors: int | None,
        where: ArrayLike | None,
        exclude: MatrixLike | None,
    ) -> Neighbors:
        queries = _query_words(state, X)
        if exclude is not None:
            check_aligned(X=X, exclude=exclude)
        row_filter = RowFilter.read(state.live, state.labels, where, exclude, len(queries))
        if X is None and exclude is not None:
            own_rows = np.arange(len(queries))
            row_filter = row_filter.excluding(own_rows, own_rows, len(queries))
        skips_self = X is None and exclude is None
        k = self._neighbor_count(
            n_neighbors, len(queries), state.live, row_filter, skips_self=skips_self
        )
        n_wanted = k + 1 if skips_self else k

        scanner = HammingScanner(state.words.values)
        groups = state.groups(len(queries)) if where is None and exclude is None else None
        if groups is None:
            distances, indices = search(scanner, queries, n_wanted, row_filter)
        else:
            distances, indices = search_groups(groups, scanner, queries, n_wanted, row_filter)
        if skips_self:
            distances, indices = without_self(distances, indices, np.arange(len(queries)))
        return distances.astype(np.int32), indices

    def _matches(
        self,
        state: HammingState,
        X: MatrixLike,
        radius: float | None,
        where: ArrayLike | None,
        by_distance: bool,
    ) -> Matches:
        return search_queries(
            state.words.values,
            RowFilter.read(state.live, state.labels, where),
            state.read(X).words(),
            self._max_distance(state, radius),
            state.tables,
            by_distance=by_distance,
        )

    def _own_matches(
        self,
        state: HammingState,
        rows: np.ndarray,
        radius: float | None,
        where: ArrayLike | None,
        by_distance: bool,
    ) -> Matches:
        return search_own_rows(
            state.words.values,
            RowFilter.read(state.live, state.labels, where),
            rows,
            self._max_distance(state, radius),
            by_distance=by_distance,
        )

    def _max_distance(self, state: HammingState, radius: float | None) -> int:
        return _whole_bits(self.radius if radius is None else radius, state.codes.max_bits)


def _whole_bits(radius: Any, n_bits: int) -> int:
    """A checked radius among codes of so many bits, as the greatest distance that it takes in."""
    check_real("radius", radius, allow_zero=True)
    if 0 < radius < 1:
        raise ValueError(
            f"radius counts bits, but {radius} looks like a fraction of them. For that fraction of "
            f"the {n_bits} bits, pass radius={int(radius * n_bits)}. For equal codes, pass 0."
        )
    return min(int(radius), n_bits)


def _query_words(state: HammingState, X: MatrixLike) -> np.ndarray:
    """The words of the queries, which are the indexed codes themselves if X is None."""
    return state.words.values if X is None else state.read(X).words()
