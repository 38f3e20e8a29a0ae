"""Exact nearest neighbours among binary codes."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.checks import check_flag, check_integer, check_real, warn
from mgbo_hash._support.storage import FORMAT_VERSION, stored
from mgbo_hash.codes.groups import Groups
from mgbo_hash.codes.packing import Codes, check_bit_order, common_width
from mgbo_hash.neighbors.base import BaseNeighbors
from mgbo_hash.neighbors.driver import search, without_self
from mgbo_hash.neighbors.scanners.hamming import HammingScanner, within

# Grouping equal codes costs about as much as scanning them for this many queries.
GROUPING_QUERIES = 256
# Far above real use.
MAX_BITS = 2**18 - 1


@stored
class HammingNeighbors(BaseNeighbors):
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
    codes_, n_bytes_, bit_names_ : objects
        The stored index. What is in them is not part of the interface.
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

    _ROW_ARRAYS = ("codes_",)
    codes_: np.ndarray
    n_bits_: int | None
    n_bytes_: int
    bit_names_: list[Any]  # The columns, if the codes came as a table.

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
        check_integer("The number of bits in X", codes.max_bits, 1, MAX_BITS)
        self._replace_fitted(
            codes_=codes.words(copy=True),
            n_bits_=codes.n_bits,
            n_bytes_=codes.packed.shape[1],
            bit_names_=list(codes.names),
        )
        return self

    def partial_fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Append codes; or `fit`, if there are none yet. A failure leaves the index as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_bits), or packed uint8
        y : ignored

        Returns
        -------
        self
        """
        if not hasattr(self, "codes_"):
            return self.fit(X)
        codes = self._read(X)
        self._append({"codes_": codes.words()}, n_bits_=self.n_bits_ or codes.n_bits)
        return self

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        where: Any = None,
    ) -> Any:
        """Find the nearest codes of each query, nearest first.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_bits), packed uint8, or None, default=None
            None makes each indexed code query the others.
        n_neighbors : int or None, default=None
            None means the constructor's value.
        return_distance : bool, default=True
        where : boolean array-like of shape (n_samples_fit_,) or None, default=None
            Only the codes at which it is True are searched.

        Returns
        -------
        distances : int32 ndarray of shape (n_queries, n_neighbors)
            Only if ``return_distance``.
        indices : int64 ndarray of shape (n_queries, n_neighbors)
        """
        queries, words, allowed = self._snapshot(X, where)
        check_flag("return_distance", return_distance)
        n_allowed = len(words) if allowed is None else int(np.count_nonzero(allowed))
        k = self._neighbor_count(n_neighbors, len(queries), n_allowed, where, skips_self=X is None)
        plain = partial(search, HammingScanner(words), k=k + (X is None), allowed=allowed)
        groups = self._groups(len(queries), words, allowed) if where is None else None

        def expand(block: np.ndarray, *nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return (groups and groups.expand(nearest[0], nearest[1], k + (X is None))) or plain(
                block
            )

        if groups:
            keys, indices = search(
                HammingScanner(groups.words), queries, k + (X is None), rerank=expand
            )
        else:
            keys, indices = plain(queries)
        if X is None:
            keys, indices = without_self(keys, indices, np.arange(len(keys)))
        return (keys.astype(np.int32), indices) if return_distance else indices

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = True,
        *,
        where: Any = None,
    ) -> Any:
        """Find all codes within a distance of each query, that distance included.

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
        queries, words, mask = self._snapshot(X, where)
        allowed = None if mask is None else np.flatnonzero(mask)
        items = words if allowed is None else words.take(allowed, axis=0)
        radius = self.radius if radius is None else radius
        check_real("radius", radius, allow_zero=True)
        check_flag("return_distance", return_distance)
        check_flag("sort_results", sort_results)
        n_bits = self.n_bits_ or 8 * self.n_bytes_
        if 0 < radius < 1:
            warn(
                f"radius counts bits, so {radius} finds only exact matches. For that fraction of "
                f"the {n_bits} bits, pass radius={int(radius * n_bits)}.",
            )
        matches = within(queries, items, min(int(radius), n_bits), sort=sort_results)
        distances, indices = np.empty(len(queries), object), np.empty(len(queries), object)
        for row in reversed(range(len(queries))):
            near, found = matches.pop()  # So that no match is held twice.
            found = found if allowed is None else allowed[found]
            kept = found != row if X is None else slice(None)
            distances[row], indices[row] = near[kept], found[kept]
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        where: Any = None,
    ) -> Any:
        """The result of `kneighbors` as a graph, as scikit-learn's ``NearestNeighbors`` gives it.

        Parameters
        ----------
        X, n_neighbors, where
            As in `kneighbors`.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether the entries are ones or numbers of bits.

        Returns
        -------
        CSR matrix of shape (n_queries, n_samples_fit_)
        """
        return self._graph(mode, X, n_neighbors, where=where)

    def _own_codes(self) -> Codes:
        return Codes(self.codes_.view(np.uint8)[:, : self.n_bytes_], self.n_bits_, self.bit_names_)

    def _read(self, X: ArrayLike) -> Codes:
        """Codes that can be compared with the indexed ones."""
        common_width(codes := Codes.read(X, "X"), self._own_codes())
        return codes

    def _merged(self, other: Self) -> dict[str, Any]:
        own, others = self._own_codes(), other._own_codes()
        if not (own.can_have(n_bits := others.n_bits or own.max_bits) and others.can_have(n_bits)):
            raise ValueError(
                f"The indexes differ in code length: this has {own.describe(n_bits)}, and the "
                f"other has {others.describe(n_bits)}."
            )
        check_bit_order(own.names, others.names)
        return {"n_bits_": self.n_bits_ or other.n_bits_}

    def _snapshot(self, X: Any, where: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The words of the queries and of the rows, and their mask; whatever is appended later."""
        self._check_fitted()
        words = self.codes_
        return (
            words if X is None else self._read(X).words(),
            words,
            self._allowed(where, len(words)),
        )

    def _groups(self, n_queries: int, words: np.ndarray, live: np.ndarray | None) -> Groups | None:
        cache = self.__dict__.setdefault("_cache_", {}).setdefault(len(words), {"n_queries": 0})
        cache["n_queries"] += n_queries
        if cache["n_queries"] >= GROUPING_QUERIES and "groups" not in cache:
            groups = Groups.of(words if live is None else words[live])
            if groups and live is not None:
                groups = replace(groups, members=np.flatnonzero(live)[groups.members])
            cache["groups"] = groups
        return cache.get("groups")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format_version_") == 1:  # It kept the distinct codes, and the rows of each.
            state = dict(state)
            words, members, starts = (state.pop(name) for name in ("words_", "members_", "starts_"))
            codes = np.empty((state.pop("n_samples_fit_"), len(words)), words.dtype)
            codes[members] = np.repeat(words.T, np.diff(starts), axis=0)
            n_bytes = state.pop("used_bits_").shape[1]
            state.update(
                codes_=codes, n_bytes_=n_bytes, bit_names_=[], format_version_=FORMAT_VERSION
            )
        super().__setstate__(state)
