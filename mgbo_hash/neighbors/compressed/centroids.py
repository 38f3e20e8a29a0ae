"""Which cells a query probes, and how many.

In a large index, its products with all centroids would take longer than the scan. So the centroids
are coded like rows. The query's table estimates those products, and shortlists some cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgbo_hash.features.exact import SINGLE_BITS, rounded_rows, row_lengths
from mgbo_hash.features.nearest import largest_products, nearest_rows
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.neighbors.compressed.cells import MAX_LENGTH, Cells
from mgbo_hash.neighbors.compressed.distance import Quantizer, QueryTerms, Tables, code_products
from mgbo_hash.neighbors.compressed.lists import BLOCK, as_blocks, from_blocks

# Under inner product, a row may be this much better aligned with a query than its centroid is.
COSINE_SLACK = 0.15
# A difference up to this size can be multiplied by the length of a row.
MAX_GAP = 1e21
# The sizes of a half byte's four rounded entries add up to at most this, so two halves fit a byte.
MAX_HALF_BYTE_SUM = 127
# Those of a whole code add up to at most this, and so fit two bytes.
MAX_CODE_SUM = 2**16 - 1

# With fewer values than this in all centroids, their exact products are quick anyway.
MIN_CODED_VALUES = 2**17
# Coded centroids are tried with this many probes. With fewer, the shortlist is no shorter.
TRIAL_PROBES = 16
# They are tried with this many of the centroids as queries.
TRIAL_QUERIES = 128
# A shortlist has this many cells beyond twice the probes, since a short one misses most often.
SPARE_CELLS = 16
# Shortlists must hold this fraction of the cells that exact products find.
MIN_AGREEMENT = 0.99
# Until they do, they grow by this factor. Short codes need that, as do centroids in tight groups.
SHORTLIST_GROWTH = 1.5

# The probes reach this fraction of held-out rows' true neighbours.
REACHED = 0.972
# The curve is measured for up to this many neighbours. It ends at all cells for all rows.
MAX_NEIGHBORS = 1024
# Scanning this many rows takes little time beside the rest of a search, so none scans fewer.
MIN_SCANNED_ROWS = 2048

# The (2, n_points) fractions, rising to 1, and their probes, rising to all cells.
ProbeCurve = np.ndarray


class CellRanking(NamedTuple):
    """A query probes the cells of least cost, ``(term - q . c) * factor``."""

    terms: np.ndarray  # float32 (n_cells,)
    factors: np.ndarray  # float32 (n_cells,)
    is_empty: np.ndarray  # (n_cells,), the cells with no row to be found, which are never probed
    n_filled: int

    @classmethod
    def of(cls, cells: Cells, longest_rows: np.ndarray) -> "CellRanking":
        """By distance; or under inner product, by the most that a cell's longest row may give."""
        is_empty = longest_rows < 0
        n_filled = len(cells) - int(np.count_nonzero(is_empty))
        if cells.metric != "inner_product":
            return cls(cells.own_terms, np.ones(len(cells), np.float32), is_empty, n_filled)
        terms = np.full(len(cells), -COSINE_SLACK, np.float32)
        return cls(terms, longest_rows.clip(0, MAX_LENGTH), is_empty, n_filled)

    def costs(self, products: np.ndarray) -> np.ndarray:
        """The float32 costs, from the (n, n_cells) products ``q . c``."""
        gaps = (self.terms - products).clip(-MAX_GAP, MAX_GAP)
        costs = gaps.astype(np.float32, copy=False) * self.factors
        costs[:, self.is_empty] = np.inf
        return costs


class CodedCentroids(NamedTuple):
    """With t and o as in `distance`, ``q . c`` is about ``t . mean + shift + scale * t . o``."""

    blocks: np.ndarray  # uint8 (n_blocks, n_bytes, BLOCK)
    scales: np.ndarray  # (n_cells,)
    shifts: np.ndarray  # (n_cells,)
    # The worse the estimates are, the more times longer a shortlist must be.
    shortlist_factor: float = 1.0

    def shortlist_length(self, n_probes: int) -> int:
        """Estimates can misplace a cell, so over twice the probes; or 0, if that saves no time."""
        length = int(self.shortlist_factor * (2 * max(n_probes, TRIAL_PROBES) + SPARE_CELLS))
        return length if 2 * length <= len(self.scales) else 0

    def products(self, tables: Tables) -> np.ndarray:
        """The (n, n_cells) estimates."""
        coarse, steps = coarse_tables(tables.entries)
        sums = code_products(coarse, from_blocks(self.blocks)[: len(self.scales)])
        with_offsets = sums * (steps * tables.units) + tables.with_intercept
        return with_offsets * self.scales + (tables.with_mean + self.shifts)


NOT_CODED = CodedCentroids(np.empty((0, 1, BLOCK), np.uint8), np.empty(0), np.empty(0))


def query_terms(
    quantizer: Quantizer,
    coded: CodedCentroids,
    points: np.ndarray,
    ranking: CellRanking,
    n_probes: int,
) -> QueryTerms:
    """The terms of (n, d) points, for the cells that each one probes.

    numpy finds all products anyway. It shortlists only to probe the same cells as a kernel.
    """
    tables = quantizer.tables(points)
    points = points.clip(-MAX_LENGTH, MAX_LENGTH)
    leading_products = quantizer.cells.products(points)
    costs = ranking.costs(leading_products)
    n_shortlisted = coded.shortlist_length(n_probes)
    if n_shortlisted:
        shortlist = _least_first(ranking.costs(coded.products(tables)), n_shortlisted)
        is_shortlisted = np.zeros(costs.shape, bool)
        np.put_along_axis(is_shortlisted, shortlist, True, axis=1)
        costs[~is_shortlisted] = np.inf
    cells = _least_first(costs, n_probes)

    # What the rounding left of a point has exact products too, and restores the lost digits.
    rest = rounded_rows(points - rounded_rows(points, SINGLE_BITS), SINGLE_BITS)
    products = np.take_along_axis(leading_products, cells, axis=1).astype(np.float64)
    products += quantizer.cells.products_with(rest, cells)
    if quantizer.metric == "cosine":  # A zero query ties with all rows, which rounding would spoil.
        is_zero = (points == quantizer.zero).all(axis=1)
        products[is_zero] = quantizer.cell_terms[cells[is_zero]]
    return quantizer.queries(tables, cells, products)


def coarse_tables(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, n_bits) tables in whole (n, 1) steps, so few that a shuffle can add them."""
    n_queries, n_bits = tables.shape
    sizes = np.pad(np.abs(tables), [(0, 0), (0, -n_bits % 8)]).reshape(n_queries, -1, 4)
    largest_sums = sizes.sum(axis=2, dtype=np.float64).max(axis=1, keepdims=True)
    # Rounding can add half a step to each of the four entries.
    max_steps = min(MAX_HALF_BYTE_SUM, MAX_CODE_SUM // sizes.shape[1]) - 2
    steps = np.maximum(largest_sums, 1) / max_steps
    return np.rint(tables / steps).astype(np.float32), steps


def _least_first(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's least float32 values, in order. Ties go to the lower column."""
    bits = values.view(np.int32)
    # As integers, floats sort rightly once the negative ones have their lower bits inverted.
    ranks = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    packed = (ranks.astype(np.int64) << 32) | np.arange(values.shape[1])
    packed.partition(count - 1, axis=1)
    return np.sort(packed[:, :count]) & 0xFFFFFFFF


def code_centroids(
    quantizer: Quantizer, encode: Callable[[np.ndarray], np.ndarray]
) -> CodedCentroids:
    """The coded centroids, if they pay. ``encode`` gives the packed codes of unit vectors."""
    cells = quantizer.cells
    if cells.integers.size < MIN_CODED_VALUES:
        return NOT_CODED
    centroids = cells.centroids()
    deviations = centroids - quantizer.mean_centroid
    codes = encode(unit_rows(deviations).astype(np.float32))
    offsets = quantizer.offsets(codes)
    scales = row_lengths(deviations) / np.maximum(row_lengths(offsets), 1e-20)
    # The shift makes the estimate exact for a query at the mean.
    errors = deviations - scales[:, None] * offsets
    shifts = centroids @ quantizer.zero + errors @ (quantizer.mean_centroid - quantizer.zero)
    padded = np.pad(codes, [(0, -len(codes) % BLOCK), (0, 0)])
    coded = CodedCentroids(as_blocks(padded), scales, shifts)

    queries = centroids[:: len(cells) // TRIAL_QUERIES + 1]
    ranking = CellRanking.of(cells, np.ones(len(cells), np.float32))
    wanted = _least_first(ranking.costs(cells.products(queries)), min(TRIAL_PROBES, len(cells)))
    estimated_ranks = ranking.costs(coded.products(quantizer.tables(queries))).argsort().argsort()
    wanted_ranks = np.take_along_axis(estimated_ranks, wanted, axis=1)
    while length := coded.shortlist_length(TRIAL_PROBES):
        if np.mean(wanted_ranks < length) >= MIN_AGREEMENT:
            return coded
        coded = coded._replace(shortlist_factor=SHORTLIST_GROWTH * coded.shortlist_factor)
    return NOT_CODED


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
    """The probes for the k nearest of some allowed rows, in an index of ``n_rows``.

    The k nearest of n allowed rows are the nearest fraction k / n of all rows. So a fit measures
    how many cells hold each such fraction, and a search looks its own fraction up on that curve.
    """
    log_fractions, log_probes = np.log(curve)
    n_cells = int(curve[1, -1])
    for_recall = np.exp(np.interp(np.log(k / max(n_allowed, 1)), log_fractions, log_probes))
    at_no_cost = n_cells * MIN_SCANNED_ROWS / max(n_rows, 1)
    return min(round(max(for_recall, at_no_cost)), n_cells)


def every_cell(n_cells: int) -> ProbeCurve:
    """The curve that probes all cells, for want of rows to measure a better one."""
    return np.array([[1.0], [n_cells]])
