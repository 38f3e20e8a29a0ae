"""The automatic number of probes, which suits the size of an index, k and the mask.

The k nearest of n allowed rows are the nearest fraction k / n of all rows. So a fit measures how
many cells hold each such fraction, and a search looks its own fraction up on that curve.
"""

import numpy as np

from mgbo_hash.features.exact import row_lengths
from mgbo_hash.features.nearest import largest_products, nearest_rows
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.neighbors.compressed.cells import Cells
from mgbo_hash.neighbors.compressed.centroids import CellRanking

# The probes reach this fraction of held-out rows' true neighbours.
REACHED = 0.972
# The curve is measured for up to this many neighbours. It ends at all cells for all rows.
MAX_NEIGHBORS = 1024
# Scanning this many rows takes little time beside the rest of a search, so none scans fewer.
MIN_SCANNED_ROWS = 2048

# The (2, n_points) fractions, rising to 1, and their probes, rising to all cells.
ProbeCurve = np.ndarray


def measured_curve(
    cells: Cells, queries: np.ndarray, points: np.ndarray, owners: np.ndarray
) -> ProbeCurve:
    """The probes that held-out queries need for their true neighbours among (n, d) points.

    ``owners`` are the (n,) cells of the points.
    """
    n_rows = len(points)
    n_cells = len(cells)
    k = min(MAX_NEIGHBORS, n_rows // 2)
    if cells.metric == "inner_product":
        queries = unit_rows(queries)
        neighbors, _ = largest_products(queries, points, k)
    else:
        neighbors, _ = nearest_rows(queries, points, k)

    longest = np.full(n_cells, -1, np.float32)
    np.maximum.at(longest, owners, row_lengths(points))
    costs = CellRanking.of(cells, longest).costs(cells.products(queries.astype(np.float64)))
    cell_ranks = np.take_along_axis(costs.argsort().argsort(), owners[neighbors], axis=1)
    counts = 2 ** np.arange(cell_ranks.shape[1].bit_length())
    probes = [np.quantile(cell_ranks[:, :count], REACHED, method="higher") + 1 for count in counts]
    # With few neighbours the quantile is noisy, and must not exceed that for more.
    probes = np.minimum.accumulate([n_cells, *reversed(probes)])[::-1].tolist()
    return np.array([[*(counts / n_rows), 1], probes])


def automatic_probes(curve: ProbeCurve, k: int, n_allowed: int, n_rows: int) -> int:
    """The probes for the k nearest of some allowed rows, in an index of ``n_rows``."""
    log_fractions, log_probes = np.log(curve)
    n_cells = int(curve[1, -1])
    for_recall = np.exp(np.interp(np.log(k / max(n_allowed, 1)), log_fractions, log_probes))
    at_no_cost = n_cells * MIN_SCANNED_ROWS / max(n_rows, 1)
    return min(round(max(for_recall, at_no_cost)), n_cells)


def every_cell(n_cells: int) -> ProbeCurve:
    """The curve that probes all cells, for want of rows to measure a better one."""
    return np.array([[1.0], [n_cells]])
