"""The split into queries and database."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Split:
    """Queries, and the rows that are both training set and database.

    The last ``n_unseen`` rows of ``X_query`` are no queries, but a second database, never fitted.
    """

    X: Any
    y: np.ndarray
    X_query: Any
    y_query: np.ndarray
    n_unseen: int = 0


def split(
    X: Any, y: np.ndarray, seed: int, max_rows: int | None = None, *, unseen: bool = False
) -> Split:
    """Hold out 1,000 random queries, and perhaps 5,000 unseen rows; or a fifth for each."""
    order = np.random.default_rng(seed).permutation(X.shape[0])[:max_rows]
    n_unseen = min(5000, len(order) // 5) if unseen else 0
    queries, rest = np.split(order, [min(1000, len(order) // 5) + n_unseen])
    return Split(X[rest], y[rest], X[queries], y[queries], n_unseen)


def long_tailed(data: Split, largest: int, smallest: int, seed: int) -> tuple[Split, np.ndarray]:
    """The split with training classes that shrink geometrically; and the classes, largest first."""
    order = np.random.default_rng(seed).permutation(np.unique(data.y))
    sizes = np.geomspace(largest, smallest, len(order)).round().astype(int)
    rows = np.concatenate(
        [np.flatnonzero(data.y == y)[:size] for y, size in zip(order, sizes, strict=True)]
    )
    return replace(data, X=data.X[np.sort(rows)], y=data.y[np.sort(rows)]), order
