"""The terms, the scan and the re-ranking of one query, in one call."""

import numpy as np
from numba import types

from mgbo_hash._support.jit import array, kernel
from mgbo_hash.neighbors.best import NO_ROW, Best
from mgbo_hash.neighbors.compressed.kernels.lists import SEGMENT, scan
from mgbo_hash.neighbors.compressed.kernels.queries import (
    ENCODER,
    PROBING,
    Encoder,
    compute_terms,
    prepared,
)
from mgbo_hash.neighbors.compressed.kernels.rerank import FLOATS, METRIC_NUMBERS, write_nearest
from mgbo_hash.neighbors.compressed.lists import Segment
from mgbo_hash.neighbors.compressed.scan import AsymmetricScanner
from mgbo_hash.neighbors.driver import Neighbors
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.heap import FILTER
from mgbo_hash.quantization.queries import Probing
from mgbo_hash.quantization.scores import Queries


def search_one(
    scanner: AsymmetricScanner,
    query: np.ndarray,
    k: int,
    row_filter: RowFilter,
    n_candidates: int,
    originals: np.ndarray,
) -> Neighbors | None:
    """As `driver.search` for a (1, d) query, in lists of one segment, with contiguous float rows.

    None means that the driver must do it, as when the probed cells hold too few rows.
    """
    if originals.itemsize not in FLOATS:
        return None
    distances = np.empty((1, k))
    indices = np.empty((1, k), np.int64)
    is_done = _search_one(
        *prepared(scanner.model.query_encoder, query),
        scanner.probing(),
        scanner.lists.segments[0],
        row_filter,
        min(n_candidates, row_filter.n_allowed),
        np.ascontiguousarray(query, np.float64),
        originals.view(np.uint8),
        METRIC_NUMBERS[scanner.model.metric],
        distances,
        indices,
    )
    return (distances, indices) if is_done else None


@kernel(
    ENCODER,
    array(types.float64, 2, written=True),
    types.boolean,
    PROBING,
    SEGMENT,
    FILTER,
    types.int64,
    array(types.float64, 2),
    array(types.uint8, 2),
    types.int64,
    array(types.float64, 2, written=True),
    array(types.int64, 2, written=True),
)
def _search_one(
    encoder: Encoder,
    scratch_query: np.ndarray,
    is_point: bool,
    probing: Probing,
    segment: Segment,
    row_filter: RowFilter,
    n_listed: int,
    query: np.ndarray,
    originals: np.ndarray,
    metric: int,
    distances: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Write the (1, k) results. False means that candidates were too few, or a sum was unsafe."""
    terms = Queries(*compute_terms(encoder, scratch_query, is_point, probing))
    best = Best(np.full((1, n_listed), np.inf), np.full((1, n_listed), NO_ROW), row_filter)
    scan(terms, segment, 0, len(segment.numbers), best)
    worst_key = best.keys[0, 0]  # The top of the heap.
    if worst_key == np.inf:
        return False
    return write_nearest(query, originals, best.keys, best.rows, metric, distances, indices)
