"""Exact Euclidean neighbours among dense rows, by brute force; and k-means."""

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks

# A block holds at most this many queries, and this many distances.
BLOCK_QUERIES, BLOCK_DISTANCES = 512, 2**22
# Up to this many neighbours, a pass of argmax for each is quicker than a partition.
FEW_NEIGHBORS = 12


def negative_distances(queries: np.ndarray, points: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """``-||query - point||^2 / scale`` for all pairs, as one product in the queries' dtype."""
    return _left(queries, scale) @ _right(points, queries.dtype)


def nearest_rows(
    queries: np.ndarray, points: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of (m, d) points to each of (n, d) queries, nearest first.

    Returns their numbers and their squared distances, each of shape (n, count).
    """
    right = _right(points, queries.dtype)
    indices = np.empty((len(queries), count), np.int32)
    distances = np.empty(indices.shape, queries.dtype)

    def find(block: slice) -> None:
        scores = _left(queries[block], 1.0) @ right
        rows = np.arange(len(scores))
        if count > FEW_NEIGHBORS:
            found = np.sort(np.argpartition(scores, -count)[:, -count:])
            order = np.argsort(-scores[rows[:, None], found], kind="stable")
            indices[block] = found = found[rows[:, None], order]
            distances[block] = -scores[rows[:, None], found]
            return
        for place in range(count):
            indices[block, place] = found = scores.argmax(axis=1)
            distances[block, place] = -scores[rows, found]
            scores[rows, found] = -np.inf

    map_blocks(find, row_blocks(len(queries), min(BLOCK_QUERIES, BLOCK_DISTANCES // len(points))))
    return indices, distances


def kmeans(points: np.ndarray, start: np.ndarray, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's algorithm on (n, d) points, from (k, d) centres: the centres, and each point's.

    scikit-learn's k-means sets thread limits and warning filters for the whole process, which
    threads that run side by side cannot share.
    """
    centers = start.copy()
    count = len(start)
    numbers = np.arange(len(points) + 1)
    for _ in range(n_steps):
        owners = nearest_rows(points, centers, 1)[0].ravel()
        members = sparse.csc_array(
            (np.ones(len(points), points.dtype), owners, numbers), (count, len(points))
        )
        sizes = np.bincount(owners, minlength=count)[:, None]
        np.divide(members @ points, sizes, out=centers, where=sizes > 0, casting="same_kind")
    return centers, owners


def _left(queries: np.ndarray, scale: float) -> np.ndarray:
    ones = np.ones(len(queries), queries.dtype)
    return np.column_stack([queries, np.einsum("ij,ij->i", queries, queries), ones]) * (2 / scale)


def _right(points: np.ndarray, dtype: np.dtype) -> np.ndarray:
    points = points.astype(dtype, copy=False)
    halves = np.full(len(points), -0.5, dtype)
    return np.column_stack([points, halves, np.einsum("ij,ij->i", points, points) / -2]).T
