"""Scanning codes for the rows nearest to float queries, without decoding them."""

from functools import partial

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash.neighbors.best import Best, scan_in_parts
from mgbo_hash.quantization.ranker import TILE_BITS, Queries, Ranker, keys_of

# Rows whose terms are worked out at a time.
STRETCH_ROWS = 2**16

KERNELS = Kernels("mgbo_hash.neighbors.kernels.asymmetric")


def numpy_seconds(n_queries: int, codes: np.ndarray) -> float:
    """About how long numpy takes to scan. Unpacking the codes costs as much as 20 queries."""
    return (n_queries + 20) * codes.size * 1e-10


def nearest(
    ranker: Ranker,
    queries: Queries,
    codes: np.ndarray,
    levels: np.ndarray,
    k: int,
    *,
    is_alone: bool,
) -> np.ndarray:
    """The k nearest rows of each query, of which there must be that many."""
    kernels = KERNELS.for_job(0)
    step = kernels.scanner(queries) if kernels else partial(scan, queries)

    def scan_part(part: slice) -> Best:
        best = Best.empty(len(queries.tables), k)
        for start in range(part.start, part.stop, STRETCH_ROWS):
            rows = slice(start, min(start + STRETCH_ROWS, part.stop))
            step(codes[rows], *ranker.row_terms(codes[rows], levels[rows]), start, best)
        return best

    return scan_in_parts(scan_part, len(codes), k, is_alone=is_alone).rows


def scan(
    queries: Queries,
    codes: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    first_row: int,
    best: Best,
) -> None:
    """Let some rows, later than all that it holds, into ``best``: by a product for each tile."""
    k = best.keys.shape[1]
    for tile in row_blocks(len(codes), max(TILE_BITS // max(queries.tables.shape), k)):
        keys = keys_of(queries, codes[tile], scales[tile], shifts[tile])
        bounds = best.keys[:, -1:]
        if np.isinf(bounds).any() and keys.shape[1] > k:
            bounds = np.nextafter(np.partition(keys, k - 1)[:, k - 1 : k], np.inf)
        found = np.flatnonzero(keys < bounds)
        query, row = np.divmod(found, keys.shape[1])
        admit(best, query, keys.ravel()[found], row + (first_row + tile.start))


def admit(best: Best, query: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> None:
    """Merge new keys, in the order of their rows, into the sorted ones of their queries."""
    touched, k = np.unique(query), best.keys.shape[1]
    query = np.append(np.repeat(touched, k), query)
    keys, rows = np.append(best.keys[touched], keys), np.append(best.rows[touched], rows)
    order = np.lexsort((keys, query))
    kept = order[query[order].searchsorted(touched)[:, None] + np.arange(k)]
    best.keys[touched], best.rows[touched] = keys[kept], rows[kept]
