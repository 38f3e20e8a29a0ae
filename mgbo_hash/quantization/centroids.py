"""Centroids that are coded like rows, so that a query ranks thousands of cells in microseconds.

The codes are derived from the model whenever it is loaded, and are never stored.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mgbo_hash.features.rows import unit_rows
from mgbo_hash.quantization.cells import CellRanker
from mgbo_hash.quantization.exact import row_lengths
from mgbo_hash.quantization.queries import CodedCentroids, QueryEncoder
from mgbo_hash.quantization.scores import BLOCK, as_blocks

# With fewer values than this in all centroids, their exact products are quick anyway.
MIN_VALUES = 2**17
# The codes are tried with this many of the centroids as queries.
TRIAL_QUERIES = 128
# Each of those probes this many cells, which is typical of a search.
TRIAL_PROBES = 16
# They must find this fraction of the cells that exact products find. Short codes may not, nor do
# codes of centroids that lie in tight groups.
MIN_AGREEMENT = 0.97


def with_coded_centroids(
    exact: QueryEncoder, ranker: CellRanker, encode: Callable[[np.ndarray], np.ndarray]
) -> QueryEncoder:
    """An encoder that estimates its products with the centroids; or the exact one, if that is best.

    ``encode`` gives the packed codes of unit vectors.
    """
    if exact.integers.size < MIN_VALUES:
        return exact
    centroids = ranker.coarse.centroids.astype(np.float64)
    estimating = replace(exact, coded=_coded(centroids, exact.form.table_origin, ranker, encode))

    n_cells = len(centroids)
    queries = centroids[:: n_cells // TRIAL_QUERIES + 1]
    ranking = ranker.cell_ranking(reach=np.ones(n_cells, np.float32))
    probing = estimating.probing(TRIAL_PROBES, *ranking, is_empty=np.zeros(n_cells, bool))
    if not probing.n_shortlisted:
        return exact
    # A copy does the trial, so that the arrays which numpy caches for it are not kept.
    trial = replace(estimating)
    found = trial.terms(queries, probing).cells
    wanted = trial.terms(queries, probing._replace(n_shortlisted=0)).cells
    agreement = (found[:, :, None] == wanted[:, None]).any(axis=1).mean()
    return estimating if agreement >= MIN_AGREEMENT else exact


def _coded(
    centroids: np.ndarray,
    table_origin: np.ndarray | float,
    ranker: CellRanker,
    encode: Callable[[np.ndarray], np.ndarray],
) -> CodedCentroids:
    """Each of the (n_cells, d) centroids as ``mean + scale * offset``, for its code's offset."""
    mean = centroids.mean(axis=0)
    deviations = centroids - mean
    codes = encode(unit_rows(deviations).astype(np.float32))
    offsets = ranker.basis.offsets(codes)
    scales = row_lengths(deviations) / np.maximum(row_lengths(offsets), 1e-20)

    # The shift makes the estimate exact for a query at the mean.
    errors = deviations - scales[:, None] * offsets
    shifts = np.sum(centroids * table_origin + errors * (mean - table_origin), axis=1)
    padded = np.pad(codes, [(0, -len(codes) % BLOCK), (0, 0)])
    return CodedCentroids(as_blocks(padded), scales, shifts, mean)
