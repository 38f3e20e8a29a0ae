"""Exact nearest neighbours among binary codes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._blocks import map_blocks, row_blocks
from mgbo_hash._checks import check_flag, check_integer, check_memory, check_real
from mgbo_hash._storage import StoredModel
from mgbo_hash.hamming import search
from mgbo_hash.hamming.codes import Codes, common_width
from mgbo_hash.hamming.distances import distinct_codes


class HammingNeighbors(StoredModel):
    """Exact search by Hamming distance, in the manner of scikit-learn's ``NearestNeighbors``.

    Ties go to the lower index. Each distinct code is scanned once, so a database with few of
    them, as supervised hashing makes, is searched much faster.

    Parameters
    ----------
    n_neighbors : int, default=5
        The default for `kneighbors`.
    radius : float, default=2
        The default for `radius_neighbors`. The bound is inclusive.

    Attributes
    ----------
    n_samples_fit_ : int
    n_bits_ : int or None
        The width of the codes, or None if they came packed.
    used_bits_, words_, members_, starts_ : ndarrays
        The stored index. What is in them is not part of the interface.
    format_version_ : int

    Examples
    --------
    >>> index = HammingNeighbors(n_neighbors=2).fit([[1, 1, 1], [0, 0, 0], [1, 0, 1]])
    >>> distances, indices = index.kneighbors([[0, 0, 1]])
    >>> distances.tolist(), indices.tolist()
    ([[1, 1]], [[1, 2]])
    """

    n_samples_fit_: int
    n_bits_: int | None
    used_bits_: np.ndarray  # The OR of all codes, packed: it stands for them in checks of width.
    words_: np.ndarray  # The distinct codes, in order of first appearance.
    members_: np.ndarray  # The rows with distinct code i are members_[starts_[i] : starts_[i + 1]].
    starts_: np.ndarray

    def __init__(self, n_neighbors: int = 5, radius: float = 2) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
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
        check_real("radius", self.radius, allow_zero=True)
        codes = Codes.read(X, "X")
        if len(codes) == 0:
            raise ValueError("X must hold at least one code; got none.")
        check_integer("The number of bits in X", codes.max_bits, 1, 2**search.DISTANCE_BITS - 1)
        words, groups = distinct_codes(codes.words())
        index_type = np.int32 if len(codes) < 2**31 else np.int64
        self._replace_fitted(
            n_samples_fit_=len(codes),
            n_bits_=codes.n_bits,
            used_bits_=np.bitwise_or.reduce(codes.packed, keepdims=True),
            words_=words,
            members_=np.argsort(groups, kind="stable").astype(index_type),
            starts_=np.append(0, np.bincount(groups).cumsum()).astype(index_type),
        )
        return self

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """Find the nearest codes of each query, nearest first.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bits), packed uint8, or None, default=None
            None makes each indexed code query the others.
        n_neighbors : int or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True

        Returns
        -------
        distances : int32 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        queries, items = self._words(X)
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        check_integer("n_neighbors", k, 1)
        check_flag("return_distance", return_distance)
        k, n_queries = int(k), queries.shape[1]
        n_wanted = k + (X is None)
        if n_wanted > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors is {k}, but the index holds only {self.n_samples_fit_} codes"
                + (", one of which is the query." if X is None else ".")
            )
        check_memory(
            12 * n_queries * k,
            f"{k:,} neighbours for each of {n_queries:,} queries",
            "Lower n_neighbors, or pass fewer queries at a time.",
        )
        distances = np.empty((n_queries, k), np.int32)
        indices = np.empty((n_queries, k), np.int64)

        def find(rows: slice) -> None:
            n_rows = rows.stop - rows.start
            keys = search.nearest(queries[:, rows], items, min(n_wanted, items.shape[1]))
            keys = search.expand_groups(keys, self.members_, self.starts_, n_wanted)
            keys = search.first_of_each(_without_self(keys, rows) if X is None else keys, n_rows, k)
            _, distances[rows], indices[rows] = search.split_keys(keys.reshape(n_rows, k))

        map_blocks(find, row_blocks(n_queries, search.MAX_QUERIES))
        return (distances, indices) if return_distance else indices

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = True,
    ) -> Any:
        """Find all codes within a distance of each query, that distance included.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bits), packed uint8, or None, default=None
            None makes each indexed code query the others.
        radius : float or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True
        sort_results : bool, default=True
            True puts the nearest first; False leaves the matches in the order of the database.

        Returns
        -------
        distances : object ndarray of shape (n_queries,)
            An int32 array for each query. Only if ``return_distance``.
        indices : object ndarray of shape (n_queries,)
            An int64 array for each query.
        """
        queries, items = self._words(X)
        radius = self.radius if radius is None else radius
        check_real("radius", radius, allow_zero=True)
        check_flag("return_distance", return_distance)
        check_flag("sort_results", sort_results)
        reach = min(int(radius), 8 * self.used_bits_.shape[1])
        distances, indices = np.empty(queries.shape[1], object), np.empty(queries.shape[1], object)

        def find(rows: slice) -> None:
            keys = search.within(queries[:, rows], items, reach)
            keys = search.expand_groups(keys, self.members_, self.starts_)
            keys = _without_self(keys, rows) if X is None else keys
            query, distance, item = search.split_keys(np.sort(keys))
            bounds = query.searchsorted(np.arange(rows.stop - rows.start + 1))
            for row, start, stop in zip(
                range(rows.start, rows.stop), bounds, bounds[1:], strict=False
            ):
                order = slice(None) if sort_results else np.argsort(item[start:stop])
                distances[row] = distance[start:stop][order].astype(np.int32)
                indices[row] = item[start:stop][order]

        map_blocks(find, row_blocks(queries.shape[1], search.MAX_QUERIES))
        return (distances, indices) if return_distance else indices

    def _words(self, X: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """The words of the queries, and of the distinct indexed codes."""
        check_is_fitted(self)
        items = self.words_
        if X is None:
            groups = np.empty_like(self.members_)
            groups[self.members_] = np.repeat(np.arange(items.shape[1]), np.diff(self.starts_))
            return items[:, groups], items
        queries = Codes.read(X, "X")
        common_width(queries, Codes(self.used_bits_, self.n_bits_))
        return queries.words(), items


def _without_self(keys: np.ndarray, rows: slice) -> np.ndarray:
    query, _, item = search.split_keys(keys)
    return keys[item != query + rows.start]
