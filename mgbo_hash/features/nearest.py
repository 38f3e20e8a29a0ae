"""Exact neighbours by brute force; and k-means."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.ranges import csr_from_rows

# Enough queries in a block for its product to run at full speed.
BLOCK_QUERIES = 512
# A block holds at most this many distances, to bound the memory.
BLOCK_DISTANCES = 2**22
# Up to this many neighbours, a pass of argmax for each is quicker than a partition.
FEW_NEIGHBORS = 12
# Two more columns make distances one product. For wider rows, the copy is not worth its memory.
MAX_LIFTED_WIDTH = 8192


def negative_distances(queries: np.ndarray, points: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """``-||query - point||^2 / scale`` for (n, d) queries and (m, d) points, as one product."""
    return _lifted_queries(queries, scale) @ _lifted_points(points, queries.dtype).T


def nearest_rows(
    queries: Matrix, points: Matrix, count: int, offsets: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of (m, d) points to each of (n, d) queries, nearest first. Both may be sparse.

    Returns their numbers and their squared distances, each of shape (n, count). The (m,) offsets
    are added to the squared distances.
    """
    if sparse.issparse(points) or points.shape[1] > MAX_LIFTED_WIDTH:
        half_squares = (_squared_lengths(points) + offsets) / 2
        indices, scores = largest_products(queries, points, count, bias=-half_squares)
        return indices, _squared_lengths(queries)[:, None] - 2 * scores

    lifted = _lifted_points(points, queries.dtype).T
    lifted[-1] -= offsets / 2
    indices, scores = _search(
        queries, len(points), count, lambda block: _lifted_queries(block) @ lifted
    )
    return indices, np.negative(scores, out=scores)


def largest_products(
    queries: Matrix, points: Any, count: int, bias: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """As `nearest_rows`, by the largest ``query . point + bias``, with a bias for each point."""
    by_column = points.T.tocsr() if sparse.issparse(points) else points.T
    return _search(
        queries, points.shape[0], count, lambda block: as_dense(block @ by_column) + bias
    )


def _search(
    queries: Matrix, n_points: int, count: int, score: Callable[[Any], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The best points and their scores, given how a block of queries scores all points."""
    n_queries = queries.shape[0]
    indices = np.empty((n_queries, count), np.int32)
    scores = np.empty(indices.shape, queries.dtype)

    def find(block: slice) -> None:
        indices[block], scores[block] = _largest(score(queries[block]), count)

    map_blocks(find, row_blocks(n_queries, min(BLOCK_QUERIES, BLOCK_DISTANCES // n_points)))
    return indices, scores


def other_places(indices: np.ndarray, own_rows: np.ndarray) -> np.ndarray:
    """In (n, k + 1) neighbours of the (n,) rows, the places of the first k that are other rows.

    Among duplicates, a row need not come first in its own list, or be in it at all.
    """
    return np.argsort(indices == own_rows[:, None], kind="stable")[:, :-1]


def other_rows(indices: np.ndarray, own_rows: np.ndarray) -> np.ndarray:
    """The (n, k) neighbours at the `other_places`."""
    return np.take_along_axis(indices, other_places(indices, own_rows), axis=1)


def _largest(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of the largest scores in each row. It overwrites the scores."""
    if count > FEW_NEIGHBORS:
        columns = np.sort(np.argpartition(scores, -count)[:, -count:])
        order = np.argsort(-np.take_along_axis(scores, columns, axis=1), kind="stable")
        columns = np.take_along_axis(columns, order, axis=1)
        return columns, np.take_along_axis(scores, columns, axis=1)

    rows = np.arange(len(scores))
    columns = np.empty((len(scores), count), np.intp)
    values = np.empty(columns.shape, scores.dtype)
    for place in range(count):
        best = scores.argmax(axis=1)
        columns[:, place] = best
        values[:, place] = scores[rows, best]
        scores[rows, best] = -np.inf
    return columns, values


def kmeans(points: np.ndarray, start: np.ndarray, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's algorithm on (n, d) points, from (k, d) centres: the centres, and each point's.

    scikit-learn's k-means sets thread limits and warning filters for the whole process, which
    threads that run side by side cannot share.
    """
    centers = start.copy()
    ones = np.ones((len(points), 1), points.dtype)
    for _ in range(n_steps):
        owners, _ = nearest_rows(points, centers, 1)
        sums = csr_from_rows(ones, owners, len(centers)).T @ points
        sizes = np.bincount(owners[:, 0], minlength=len(centers))[:, None]
        np.divide(sums, sizes, out=centers, where=sizes > 0, casting="same_kind")
    return centers, owners[:, 0]


def _lifted_queries(queries: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """``2 [q, |q|^2, 1] / scale``, whose product with a lifted point is ``-|q - p|^2 / scale``."""
    ones = np.ones(queries.shape[0], queries.dtype)
    return np.column_stack([queries, _squared_lengths(queries), ones]) * (2 / scale)


def _lifted_points(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """``[p, -1/2, -|p|^2 / 2]``."""
    points = points.astype(dtype, copy=False)
    halves = np.full(points.shape[0], -0.5, dtype)
    return np.column_stack([points, halves, _squared_lengths(points) / -2])


def _squared_lengths(rows: Any) -> np.ndarray:
    if sparse.issparse(rows):
        return np.ravel(rows.multiply(rows).sum(axis=1))
    return np.einsum("ij,ij->i", rows, rows)
