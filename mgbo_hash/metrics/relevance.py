"""Which items are relevant to which queries, worked out a few queries at a time."""

import numpy as np
from scipy import sparse

# A set with more than one item in this many is kept as bits, which then take less room than a list.
COMMON = 64


class Relevance:
    """A query's relevant items are the union of the rows of ``members`` that ``wanted`` names.

    Queries that want the same sets are of one kind, and ``order`` brings each kind together.
    """

    def __init__(self, wanted: sparse.csr_array, members: sparse.csr_array) -> None:
        self._wanted = wanted
        self._members = members
        n_items = members.shape[1]
        numbers: dict[bytes, int] = {}
        keys = (_row(wanted, query).tobytes() for query in range(wanted.shape[0]))
        self.kinds = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        self.order = np.argsort(self.kinds, kind="stable")

        common = np.flatnonzero(COMMON * np.diff(members.indptr) > n_items)
        self._places = np.full(members.shape[0], -1)
        self._places[common] = np.arange(len(common))
        self._bits = np.empty((len(common), -(-n_items // 8)), np.uint8)
        for place, one in enumerate(common.tolist()):
            self._bits[place] = self._pack([one])

    def bits(self, queries: np.ndarray) -> np.ndarray:
        """For each of some queries, a packed row whose bits are set at the relevant items."""
        bits = np.empty((len(queries), self._bits.shape[1]), np.uint8)
        for row, query in enumerate(queries):
            if row and self.kinds[query] == self.kinds[queries[row - 1]]:
                bits[row] = bits[row - 1]
                continue
            sets = _row(self._wanted, query)
            places = self._places[sets]
            np.bitwise_or.reduce(self._bits[places[places >= 0]], axis=0, out=bits[row])
            if rare := sets[places < 0].tolist():
                bits[row] |= self._pack(rare)
        return bits

    def flags(self, queries: np.ndarray) -> np.ndarray:
        """The same as booleans."""
        count = self._members.shape[1]
        return np.unpackbits(self.bits(queries), axis=1, count=count, bitorder="little").view(bool)

    def _pack(self, sets: list[int]) -> np.ndarray:
        is_member = np.zeros(self._members.shape[1], bool)
        for one in sets:
            is_member[_row(self._members, one)] = True
        return np.packbits(is_member, bitorder="little")


def _row(matrix: sparse.csr_array, row: int) -> np.ndarray:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
