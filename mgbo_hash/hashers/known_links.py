"""Known links: groups of training rows that the user knows to be alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.containers import as_floats, is_real, unmasked, widen
from mgbo_hash._support.labels import group_indicator
from mgbo_hash._support.ranges import entry_rows
from mgbo_hash.features.sampling import moved_to_front

# In a large group, each row is paired with this many random others, and as many are paired with it.
N_PARTNERS = 2

FROM_PAIRS = (
    "links = scipy.sparse.csr_array((np.ones(pairs.size), (pairs.ravel(), "
    "np.arange(pairs.size) // 2)), shape=(X.shape[0], len(pairs)))"
)
PAIRS_ADVICE = f"If it is an array `pairs` of row numbers, convert it by: {FROM_PAIRS}"


@dataclass(frozen=True)
class KnownLinks:
    """The weight of each of n rows in each group. Every group has two rows or more."""

    members: sparse.csc_array  # (n, n_groups), with a mean weight of 1

    @classmethod
    def read(cls, links: Any, n_rows: int) -> "KnownLinks | None":
        """From a vector of group numbers, or a matrix with a column for each group."""
        values = links if sparse.issparse(links) else np.asarray(unmasked(links))
        if values.ndim not in (1, 2) or values.shape[0] != n_rows:
            raise ValueError(
                "links must be a vector of group numbers or a matrix with a column for each group, "
                f"with an entry for each of the {n_rows} rows; got shape {values.shape}. "
                + (PAIRS_ADVICE if values.shape[1:] == (2,) else "")
            )
        if values.ndim == 1 and values.dtype == bool:
            raise ValueError(
                "links is a boolean vector, which could be one group or two. For one group, pass "
                "np.where(links, 0, -1). For two, pass links.astype(int)."
            )
        if _are_group_numbers(values):
            return cls.of(group_indicator(links, "links"))
        return cls.of(_read_weights(values))

    @classmethod
    def of(cls, members: sparse.sparray) -> "KnownLinks | None":
        """From (n, n_groups) weights, whose ratios alone count; or None, if they link no rows."""
        members = sparse.csc_array(members, dtype=np.float64)
        members = members[:, np.diff(members.indptr) > 1]
        if not members.nnz:
            return None
        # In the order of their first rows, so that the groups' names change no result.
        members = members[:, np.argsort(members.indices[members.indptr[:-1]], kind="stable")]
        members.data /= members.data.max()
        members.data = np.maximum(members.data / members.data.mean(), 1e-30)
        return cls(members)

    def take(self, rows: np.ndarray) -> "KnownLinks | None":
        """The links among some rows."""
        return KnownLinks.of(self.members[rows])

    @property
    def degrees(self) -> np.ndarray:
        """The (n,) total weight of each row's links."""
        return self.members.sum(axis=1)

    def factor(self) -> sparse.csr_array:
        """The (n, n_groups) F, such that ``FF'`` shares out each row's weight among its group."""
        sizes = np.diff(self.members.indptr)
        return sparse.csr_array(self.members.sqrt() / np.sqrt(sizes))

    def graph(self, rng: np.random.Generator) -> sparse.csr_array:
        """The symmetric (n, n) weights of pairs: ``1 / (m - 1)`` in a group of m, on average.

        A group may be huge, so its rows are joined in a few random rings, and not in all pairs.
        """
        rows = self.members.indices
        roots = np.sqrt(self.members.data)
        groups = entry_rows(self.members.indptr)
        starts = self.members.indptr[groups]
        sizes = np.diff(self.members.indptr)[groups]
        following = starts + (np.arange(len(rows)) - starts + 1) % sizes

        graph = sparse.csr_array((self.members.shape[0],) * 2)
        for _ in range(N_PARTNERS):
            first = self._shuffled_entries(rng)
            second = first[following]
            weights = roots[first] * roots[second] / (2 * N_PARTNERS)
            graph += sparse.csr_array((weights, (rows[first], rows[second])), graph.shape)
        return graph + graph.T

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """``size`` sorted random rows, of which up to half are a pair from each group.

        Chance alone would seldom draw both rows of a pair.
        """
        entries = self._shuffled_entries(rng)
        starts = rng.permutation(self.members.indptr[:-1])[: size // 4]
        paired = np.unique(self.members.indices[entries[np.append(starts, starts + 1)]])
        order = rng.permutation(self.members.shape[0])
        return np.sort(moved_to_front(order, np.argsort(order)[paired])[:size])

    def _shuffled_entries(self, rng: np.random.Generator) -> np.ndarray:
        """The places of all entries, group by group, and in random order within a group."""
        return np.lexsort((rng.random(self.members.nnz), entry_rows(self.members.indptr)))


def _are_group_numbers(values: Any) -> bool:
    """A single column holds them too, unless it is one group's weights: 0 and 1, or fractions."""
    if values.ndim == 1 or sparse.issparse(values) or values.shape[1] != 1:
        return values.ndim == 1
    distinct = set(values.ravel().tolist())
    has_fractions = any(isinstance(value, float) and value % 1 > 0 for value in distinct)
    return not has_fractions and not distinct <= {0, 1}


def _read_weights(values: Any) -> sparse.csr_array:
    is_integer = values.dtype.kind in "iu"
    if values.dtype != object and not is_real(values.dtype):
        raise ValueError(f"A matrix of links must hold weights; got dtype {values.dtype}.")
    values = as_floats(values) if values.dtype == object else widen(values)
    weights = sparse.csr_array(values.astype(np.float64))
    weights.sum_duplicates()
    weights.eliminate_zeros()
    if not np.isfinite(weights.data).all() or (weights.data < 0).any():
        raise ValueError(
            "A matrix of links must hold finite, non-negative weights, with 0 where a row is not "
            "in a group; it has NaN, infinity or a negative value."
        )

    n_rows, n_groups = weights.shape
    if is_integer and n_groups == 2 and (weights.data > 1).any():
        raise ValueError(
            f"links has two columns of integers, and so looks like pairs. {PAIRS_ADVICE}. If they "
            "are the weights of two groups, pass links.astype(float)."
        )
    has_no_loops = n_rows == n_groups and weights.nnz and not weights.diagonal().any()
    if has_no_loops and not (weights != weights.T).nnz:
        raise ValueError(
            "links is square and symmetric, and so looks like an adjacency matrix. It needs a "
            "column for each pair. Convert it by: pairs = np.column_stack("
            f"scipy.sparse.triu(links).nonzero()); {FROM_PAIRS}"
        )
    return weights
