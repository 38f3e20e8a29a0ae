"""Rows are matched by position. So pandas objects that are in different orders are refused."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import is_pandas

# The checksums are sums of 64-bit hashes, in arithmetic that wraps around.
MODULUS = 2**64


class RowLabels(NamedTuple):
    """Two checksums of the labels of a pandas index. They tell the same labels in another order."""

    n_rows: int = 0
    unordered: int = 0  # The sum of the labels' hashes.
    ordered: int = 0  # The sum of each hash times its position.

    @classmethod
    def of(cls, labels: Any) -> "RowLabels":
        """The checksums of a pandas index."""
        from pandas.util import hash_pandas_object

        hashes = hash_pandas_object(labels, index=False).to_numpy()
        positions = np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int(hashes @ positions))

    def check_order(self, labels: Any, name: str, own_name: str) -> None:
        """Refuse a pandas index that has these labels in another order."""
        other = RowLabels.of(labels)
        if other.unordered == self.unordered and other.ordered != self.ordered:
            raise ValueError(
                f"{name} and {own_name} have the same pandas labels in different orders, and they "
                "are matched by position. Put them in one order with .loc or .reindex. If their "
                "positions are right already, pass .to_numpy()."
            )


def row_labels(X: Any) -> RowLabels | None:
    """The checksums of a pandas object's index, or None for any other container."""
    return RowLabels.of(X.index) if is_pandas(X) else None


def joined_labels(first: RowLabels | None, later: RowLabels | None) -> RowLabels | None:
    """The checksums of some labels and then some later ones, if both are known."""
    if first is None or later is None:
        return None
    return RowLabels(
        n_rows=first.n_rows + later.n_rows,
        unordered=(first.unordered + later.unordered) % MODULUS,
        ordered=(first.ordered + later.ordered + first.n_rows * later.unordered) % MODULUS,
    )


def check_aligned(**containers: Any) -> None:
    """Refuse pandas objects, given by their names, that have the same rows in different orders."""
    indexes = {name: one.index for name, one in containers.items() if is_pandas(one)}
    _check_indexes(indexes)


def check_square_aligned(matrix: Any, name: str) -> None:
    """The same for the rows and the columns of a table of links."""
    if is_pandas(matrix) and matrix.ndim == 2:
        # A table that was read from a file has numbers in its index, and text in its header.
        rows, columns = (axis.to_flat_index().map(str) for axis in matrix.axes)
        _check_indexes({f"The rows of {name}": rows, "its columns": columns})


def _check_indexes(indexes: dict[str, Any]) -> None:
    for (name, labels), (other_name, other_labels) in combinations(indexes.items(), 2):
        if not labels.equals(other_labels):
            RowLabels.of(other_labels).check_order(labels, name, other_name)
