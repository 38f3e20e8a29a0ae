"""The automatic number of probes, which suits the size of an index, k and the mask.

The k nearest of n allowed rows are the nearest fraction k / n of all rows. So a fit measures how
many cells hold each such fraction, and a search looks its own fraction up on that curve.
"""

import numpy as np

# The probes reach this fraction of held-out rows' true neighbours.
REACHED = 0.972
# The curve is measured for up to this many neighbours. It ends at all cells for all rows.
MAX_NEIGHBORS = 1024
# Scanning this many rows takes little time beside the rest of a search, so none scans fewer.
MIN_SCANNED_ROWS = 2048
# Format 3 kept one number of probes, which was measured for this many neighbours.
FORMAT_3_NEIGHBORS = 40

# The (2, n_points) fractions, rising to 1, and their probes, rising to all cells.
ProbeCurve = np.ndarray


def measured_curve(cell_ranks: np.ndarray, n_rows: int, n_cells: int) -> ProbeCurve:
    """From the (n_queries, k) ranks of the cells of each query's nearest among n rows."""
    counts = 2 ** np.arange(cell_ranks.shape[1].bit_length())
    probes = [np.quantile(cell_ranks[:, :count], REACHED, method="higher") + 1 for count in counts]
    # With few neighbours the quantile is noisy, and must not exceed that for more.
    probes = np.minimum.accumulate([n_cells, *reversed(probes)])[::-1].tolist()
    return np.array([[*(counts / n_rows), 1], probes])


def assumed_curve(n_probes: int, n_rows: int, n_cells: int) -> ProbeCurve:
    """The curve of a stored index of n rows that has only one number of probes."""
    fraction = FORMAT_3_NEIGHBORS / max(n_rows, 2 * FORMAT_3_NEIGHBORS)
    return np.array([[fraction, 1], [n_probes, n_cells]])


def automatic_probes(curve: ProbeCurve, k: int, n_allowed: int, n_rows: int) -> int:
    """The probes for the k nearest of some allowed rows, in an index of ``n_rows``."""
    log_fractions, log_probes = np.log(curve)
    n_cells = int(curve[1, -1])
    for_recall = np.exp(np.interp(np.log(k / max(n_allowed, 1)), log_fractions, log_probes))
    at_no_cost = n_cells * MIN_SCANNED_ROWS / max(n_rows, 1)
    return min(round(max(for_recall, at_no_cost)), n_cells)
