"""Exact nearest neighbours among binary codes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.checks import check_flag, check_integer, check_real, warn
from mgbo_hash._support.storage import FORMAT_VERSION, stored
from mgbo_hash.codes.groups import Groups
from mgbo_hash.codes.packing import Codes, common_width
from mgbo_hash.neighbors.base import StoredIndex
from mgbo_hash.neighbors.driver import search
from mgbo_hash.neighbors.hamming_scan import HammingScanner, within

# Grouping equal codes costs about as much as scanning them for this many queries.
GROUPING_QUERIES = 256
# Far above real use.
MAX_BITS = 2**18 - 1


@stored
class HammingNeighbors(StoredIndex):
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
    n_samples_fit_ : int
    n_bits_ : int or None
        The width of the codes, or None if they came packed.
    codes_, n_bytes_, bit_names_ : objects
        The stored index. What is in them is not part of the interface.
    format_version_ : int

    Examples
    --------
    >>> index = HammingNeighbors(n_neighbors=2).fit([[1, 1, 1], [0, 0, 0], [1, 0, 1]])
    >>> distances, indices = index.kneighbors([[0, 0, 1]])
    >>> distances.tolist(), indices.tolist()
    ([[1, 1]], [[1, 2]])
    """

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
        self._append(codes_=codes.words())
        self.n_bits_ = self.n_bits_ or codes.n_bits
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
        queries, allowed = self._queries(X), self._read_mask(where)
        check_flag("return_distance", return_distance)
        k = self._neighbor_count(n_neighbors, len(queries), allowed, skips_self=X is None)
        n_wanted, groups = k + (X is None), self._groups(len(queries)) if allowed is None else None
        keys, indices = search(
            HammingScanner(groups.words if groups else self.codes_),
            queries,
            n_wanted,
            allowed,
            rerank=(lambda _, keys, found: groups.expand(keys, found, n_wanted))
            if groups
            else None,
        )
        if X is None:
            others = np.argsort(indices == np.arange(len(keys))[:, None], kind="stable")[:, :k]
            keys, indices = (np.take_along_axis(one, others, 1) for one in (keys, indices))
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
        queries, mask = self._queries(X), self._read_mask(where)
        allowed = None if mask is None else np.flatnonzero(mask)
        items = self.codes_ if allowed is None else self.codes_.take(allowed, axis=0)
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

    def _read(self, X: ArrayLike) -> Codes:
        """Codes that can be compared with the indexed ones."""
        codes, packed = Codes.read(X, "X"), self.codes_.view(np.uint8)[:, : self.n_bytes_]
        common_width(codes, Codes(packed, self.n_bits_, self.bit_names_))
        return codes

    def _queries(self, X: ArrayLike | None) -> np.ndarray:
        check_is_fitted(self)
        return self.codes_ if X is None else self._read(X).words()

    def _groups(self, n_queries: int) -> Groups | None:
        scratch = self._scratch
        scratch["n_queries"] = scratch.get("n_queries", 0) + n_queries
        if scratch["n_queries"] >= GROUPING_QUERIES and "groups" not in scratch:
            scratch["groups"] = Groups.of(self.codes_)
        return scratch.get("groups")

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
