"""The compiled twin of `rerank.paired_distances`, which sums in the same order."""

import numpy as np
from numba import njit, types

from mgbo_hash._support.jit import array, kernel
from mgbo_hash.neighbors.rerank import LANES, SAFE_SQUARES

LEAST, MOST = SAFE_SQUARES


def distances(
    queries: np.ndarray, rows: np.ndarray, candidates: np.ndarray, metric: str
) -> np.ndarray | None:
    """From (n, d) queries to their (n, m) candidates among the rows; None if numpy must do it."""
    found, queries = np.empty(candidates.shape), np.ascontiguousarray(queries, np.float64)
    twin = _from_singles if rows.dtype == np.float32 else _from_doubles
    twin(
        queries,
        rows,
        np.ascontiguousarray(candidates),
        ("euclidean", "cosine", "inner_product").index(metric),
        found,
    )
    return None if np.isnan(found).any() else found


@njit(nogil=True, inline="always")
def _sum(first: np.ndarray, second: np.ndarray, of_differences: bool, lanes: np.ndarray) -> float:
    """The sum of the products, or of the squared differences, of two vectors."""
    lanes[:] = 0
    n_whole = len(first) // LANES * LANES
    for start in range(0, n_whole, LANES):
        for lane in range(LANES):
            at = np.uint64(start + lane)
            a, b = np.float64(first[at]), np.float64(second[at])
            lanes[lane] += (a - b) * (a - b) if of_differences else a * b
    for place in range(n_whole, len(first)):
        a, b = np.float64(first[place]), np.float64(second[place])
        lanes[place - n_whole] += (a - b) * (a - b) if of_differences else a * b
    return lanes.sum()


def _distances(
    queries: np.ndarray, rows: np.ndarray, candidates: np.ndarray, metric: int, found: np.ndarray
) -> None:
    """NaN stands for a row that is not finite, or whose squares may have left float64's range."""
    lanes = np.empty(LANES)
    for number, query in enumerate(queries):
        own = _sum(query, query, False, lanes)
        for place in range(candidates.shape[1]):
            row = rows[candidates[number, place]]
            if metric == 0:
                squares = _sum(query, row, True, lanes)
                distance = np.sqrt(squares)
            else:
                squares, product = _sum(row, row, False, lanes), _sum(query, row, False, lanes)
                cosine = product / max(np.sqrt(own * squares), 1e-300)
                distance = min(max(1 - cosine, 0.0), 2.0) if metric == 1 else 0.0 - product
            is_safe = LEAST < own < MOST and (
                LEAST < squares < MOST or (metric == 0 and (query == row).all())
            )
            found[number, place] = distance if is_safe else np.nan


_from_singles, _from_doubles = (
    kernel(
        array(types.float64, 2),
        array(dtype, 2),
        array(types.int64, 2),
        types.int64,
        types.float64[:, ::1],
    )(_distances)
    for dtype in (types.float32, types.float64)
)
