"""The quick way for one re-ranked query in cells, which would spend half its time in Python."""

from typing import Any

from mgbo_hash.neighbors.driver import Neighbors
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.rerank import OriginalRows
from mgbo_hash.neighbors.scanners.asymmetric import KERNELS, AsymmetricScanner


def search_in_one_call(
    scanner: AsymmetricScanner,
    queries: Any,
    k: int,
    row_filter: RowFilter,
    n_candidates: int,
    originals: OriginalRows,
) -> Neighbors | None:
    """The very result of `driver.search`, or None if one compiled call cannot give it."""
    is_one_job = queries.shape[0] == 1 and len(scanner.lists.segments) == 1
    # The driver scans a flat index sooner, on several threads.
    if not is_one_job or scanner.is_flat or not originals.suit_kernels(queries):
        return None
    kernels = KERNELS.if_loaded()
    if kernels is None:
        return None
    return kernels.search_one(scanner, queries, k, row_filter, n_candidates, originals.source)
