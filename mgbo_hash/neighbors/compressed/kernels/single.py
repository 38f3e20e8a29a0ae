"""The terms, the scan and the re-ranking of one query, in one call."""

import numpy as np
from numba import types

from mgbo_hash._support.jit import array, kernel
from mgbo_hash.neighbors.best import NO_ROW, Best
from mgbo_hash.neighbors.compressed.centroids import CellRanking
from mgbo_hash.neighbors.compressed.distance import QueryTerms, ShiftSteps
from mgbo_hash.neighbors.compressed.kernels.queries import (
    COUNTS,
    ENCODER,
    RANKING,
    Encoder,
    compute_terms,
    prepared,
)
from mgbo_hash.neighbors.compressed.kernels.rerank import FLOATS, write_nearest
from mgbo_hash.neighbors.compressed.kernels.scan import (
    SEGMENT,
    STEPS,
    scan_segment,
    with_shift_bytes,
)
from mgbo_hash.neighbors.compressed.lists import PLACE_BITS, Segment
from mgbo_hash.neighbors.compressed.scan import AsymmetricScanner
from mgbo_hash.neighbors.driver import Neighbors
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.heap import FILTER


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
    model = scanner.model
    distances = np.empty((1, k))
    indices = np.empty((1, k), np.int64)
    is_done = _search_one(
        *prepared(model, query),
        scanner.ranking,
        (scanner.n_probes, model.coded_centroids.shortlist_length(scanner.n_probes)),
        model.quantizer.shift_steps,
        with_shift_bytes(scanner.lists.segments[0]),
        row_filter,
        n_candidates,
        np.ascontiguousarray(query, np.float64),
        originals.view(np.uint8),
        distances,
        indices,
    )
    return (distances, indices) if is_done else None


@kernel(
    ENCODER,
    array(types.float64, 2, written=True),
    types.boolean,
    RANKING,
    COUNTS,
    STEPS,
    SEGMENT,
    FILTER,
    types.int64,
    array(types.float64, 2),
    array(types.uint8, 2),
    array(types.float64, 2, written=True),
    array(types.int64, 2, written=True),
)
def _search_one(
    encoder: Encoder,
    scratch_query: np.ndarray,
    is_point: bool,
    ranking: CellRanking,
    counts: tuple[int, int],
    steps: ShiftSteps,
    segment: Segment,
    row_filter: RowFilter,
    n_listed: int,
    query: np.ndarray,
    originals: np.ndarray,
    distances: np.ndarray,
    indices: np.ndarray,
) -> bool:
    """Write the (1, k) results. False means that candidates were too few, or a sum was unsafe."""
    terms = QueryTerms(*compute_terms(encoder, scratch_query, is_point, ranking, counts))
    best = Best(np.full((1, n_listed), np.inf), np.full((1, n_listed), NO_ROW), row_filter)
    scan_segment(terms, steps, segment, 0, len(segment.numbers), best)
    worst_key = best.keys[0, 0]  # The top of the heap.
    if worst_key == np.inf:
        return False
    rows = best.rows >> PLACE_BITS
    return write_nearest(query, originals, best.keys, rows, encoder.metric, distances, indices)
