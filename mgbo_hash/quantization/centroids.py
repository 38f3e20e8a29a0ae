"""Centroids that are coded like rows, so that a query ranks thousands of cells in microseconds.

The codes are derived from the model whenever it is loaded, and are never stored.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mgbo_hash.features.rows import unit_rows
from mgbo_hash.quantization.cells import CellRanker
from mgbo_hash.quantization.exact import row_lengths
from mgbo_hash.quantization.queries import TRIAL_PROBES, CodedCentroids, QueryEncoder
from mgbo_hash.quantization.scores import BLOCK, as_blocks

# With fewer values than this in all centroids, their exact products are quick anyway.
MIN_VALUES = 2**17
# The codes are tried with this many of the centroids as queries.
TRIAL_QUERIES = 128
# Their shortlists must hold this fraction of the cells that exact products find.
MIN_AGREEMENT = 0.99
# Until they do, they grow by this factor. Short codes need that, as do centroids in tight groups.
SHORTLIST_GROWTH = 1.5


def with_coded_centroids(
    exact: QueryEncoder, ranker: CellRanker, encode: Callable[[np.ndarray], np.ndarray]
) -> QueryEncoder:
    """An encoder that estimates its products with the centroids; or the exact one, if that is best.

    ``encode`` gives the packed codes of unit vectors.
    """
    if exact.integers.size < MIN_VALUES:
        return exact
    centroids = ranker.coarse.centroids.astype(np.float64)
    coded = _coded(centroids, exact.form.table_origin, ranker, encode)

    n_cells = len(centroids)
    queries = centroids[:: n_cells // TRIAL_QUERIES + 1]
    ranking = ranker.cell_ranking(reach=np.ones(n_cells, np.float32))
    is_empty = np.zeros(n_cells, bool)
    n_probes = min(TRIAL_PROBES, n_cells)

    # Copies do the trials, so that the arrays which numpy caches for them are not kept.
    wanted = replace(exact).terms(queries, exact.probing(n_probes, *ranking, is_empty)).cells
    while True:
        trial = replace(exact, coded=coded)
        probing = trial.probing(n_probes, *ranking, is_empty)
        if not probing.n_shortlisted:
            return exact
        found = trial.terms(queries, probing).cells
        agreement = (found[:, :, None] == wanted[:, None]).any(axis=1).mean()
        if agreement >= MIN_AGREEMENT:
            return replace(exact, coded=coded)
        coded = coded._replace(shortlist_factor=SHORTLIST_GROWTH * coded.shortlist_factor)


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
