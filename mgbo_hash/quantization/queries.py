"""From queries to their terms: the lookup table, the cells to probe, and each cell's terms.

All products are exact, so `neighbors.kernels.queries` can give the very same terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.containers import widen
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.quantization.decoder import Frame
from mgbo_hash.quantization.exact import DOUBLE_BITS, SINGLE_BITS, grid_steps, rounded_rows
from mgbo_hash.quantization.scores import Queries, coarse_tables, code_products, from_blocks

# Longer rows and queries than this, in the frame's units, would overflow float32.
MAX_LENGTH = 1e14
# A gap up to this size can be multiplied by such a length.
MAX_GAP = 1e21
# Keeps a table's unit clear of zero.
MIN_UNIT = 2.0**-500
# Past this fraction of the cells, a product with all centroids is quicker than gathering some.
DENSE_FRACTION = 1 / 64
# Coded centroids are tried with this many probes. With fewer, the shortlist is no shorter.
TRIAL_PROBES = 16
# A shortlist has this many cells beyond twice the probes, since a short one misses most often.
SPARE_CELLS = 16


class QueryForm(NamedTuple):
    """How a metric makes its terms. In a flat index, c is zero.

    A query x is brought to unit length if ``normalizes``, and into the frame if ``enters_frame``.
    Less ``center``, that is the point q. With ``t = q - table_origin``, and a cell's centroid c,

        table . b + offset = t . (b @ weights + intercept)
        gap    = cell_term - q . c
        bias   = gap_in_bias * gap
        weight = weight_constant + t . weight_vector - gap_in_weight * gap
    """

    intercept: np.ndarray  # (d,)
    normalizes: bool = False
    enters_frame: bool = False
    center: np.ndarray | float = 0.0  # (d,)
    table_origin: np.ndarray | float = 0.0  # (d,)
    cell_terms: np.ndarray | float = 0.0  # (n_cells,)
    gap_in_bias: float = 0.0
    gap_in_weight: float = 0.0
    weight_constant: float = 0.0
    weight_vector: np.ndarray | float = 0.0  # (d,)


class CodedCentroids(NamedTuple):
    """Centroids that are coded like rows, so that a query's table can estimate all its products:

    ``q . c`` is about ``t . mean + shift + scale * t . (b @ weights + intercept)``.
    """

    blocks: np.ndarray  # uint8 (n_blocks, n_bytes, BLOCK); no blocks if they are not coded
    scales: np.ndarray  # (n_cells,)
    shifts: np.ndarray  # (n_cells,)
    mean: np.ndarray  # (d,)
    # The worse the estimates are, the more times longer a shortlist must be.
    shortlist_factor: float = 1.0

    @classmethod
    def none(cls, width: int) -> "CodedCentroids":
        """For an index that finds the exact product with every centroid."""
        return cls(np.empty((0, 1, 1), np.uint8), np.empty(0), np.empty(0), np.zeros(width))


class Probing(NamedTuple):
    """Which cells a search probes: those of least ``(term - q . c) * factor``."""

    n_probes: int
    # The cells whose exact product is found, as the best by the estimates; 0 for all cells.
    n_shortlisted: int
    terms: np.ndarray  # float32 (n_cells,)
    factors: np.ndarray  # float32 (n_cells,)
    is_empty: np.ndarray  # (n_cells,), the cells that are never probed


@dataclass(frozen=True, eq=False)
class QueryEncoder:
    """All that a model needs to turn queries into their terms."""

    frame: Frame
    form: QueryForm
    weights: np.ndarray  # float32 (n_bits, d), the decoder's
    integers: np.ndarray  # int16 (n_cells, d), the centroids in their steps
    steps: np.ndarray  # (n_cells,)
    coded: CodedCentroids

    @cached_property
    def rounded_weights(self) -> np.ndarray:
        """The weights, whose products with `rounded_rows` are exact. They still fit float32."""
        return rounded_rows(self.weights.astype(np.float64), DOUBLE_BITS).astype(np.float32)

    @cached_property
    def rounded_vectors(self) -> np.ndarray:
        """Likewise, as (3, d): the intercept, the weight vector and the centroids' mean."""
        vectors = np.broadcast_arrays(self.form.intercept, self.form.weight_vector, self.coded.mean)
        return rounded_rows(np.array(vectors, np.float64), DOUBLE_BITS)

    @cached_property
    def _projection(self) -> np.ndarray:
        return np.vstack([self.rounded_weights, self.rounded_vectors]).T

    @cached_property
    def _centroids(self) -> np.ndarray:
        return (self.integers * self.steps[:, None]).astype(np.float32)

    def probing(
        self, n_probes: int, terms: np.ndarray, factors: np.ndarray, is_empty: np.ndarray
    ) -> Probing:
        """Estimates can misplace a cell, so over twice as many as are probed are shortlisted."""
        least_length = 2 * max(n_probes, TRIAL_PROBES) + SPARE_CELLS
        n_shortlisted = int(self.coded.shortlist_factor * least_length)
        is_worthwhile = len(self.coded.blocks) > 0 and 2 * n_shortlisted <= len(self.steps)
        return Probing(n_probes, n_shortlisted if is_worthwhile else 0, terms, factors, is_empty)

    def points(self, X: Any) -> np.ndarray:
        """The float64 (n, d) points q of dense or sparse queries, given in X's units."""
        X = widen(X)
        if self.form.normalizes:
            X = unit_rows(self.frame.select(X).astype(np.float64, copy=False))
        if self.form.enters_frame:
            X = self.frame.enter(X)
        return X - self.form.center

    def terms(self, points: np.ndarray, probing: Probing) -> Queries:
        """The terms of (n, d) points, for the cells that each one probes."""
        form = self.form
        products = rounded_rows(points - form.table_origin, DOUBLE_BITS) @ self._projection
        units = np.maximum(grid_steps(products[:, :-3].T), MIN_UNIT)[:, None]
        tables = np.rint(products[:, :-3] / units).astype(np.float32)
        with_intercept, with_weight_vector, with_mean = np.hsplit(products[:, -3:], 3)
        offsets = with_intercept / units

        # A point is split in two parts, each of which has exact float32 products with centroids.
        points = points.clip(-MAX_LENGTH, MAX_LENGTH)
        leading = rounded_rows(points, SINGLE_BITS)
        rest = rounded_rows(points - leading, SINGLE_BITS).astype(np.float32)
        leading_products = leading.astype(np.float32) @ self._centroids.T
        remoteness = _remoteness(leading_products, probing)
        if probing.n_shortlisted:
            estimates = self._estimated_products(tables, offsets, units, with_mean)
            ranked = _least_first(_remoteness(estimates, probing), probing.n_shortlisted)
            is_shortlisted = np.zeros(remoteness.shape, bool)
            np.put_along_axis(is_shortlisted, ranked, True, axis=1)
            remoteness[~is_shortlisted] = np.inf
        cells = _least_first(remoteness, probing.n_probes)

        cell_products = np.take_along_axis(leading_products, cells, axis=1).astype(np.float64)
        cell_products += self._products(rest, cells)
        gaps = np.broadcast_to(form.cell_terms, len(self.steps))[cells] - cell_products
        weights = form.weight_constant + with_weight_vector - form.gap_in_weight * gaps
        biases = form.gap_in_bias * gaps
        return Queries(tables, offsets.ravel(), cells, weights / units, biases / units)

    def _estimated_products(
        self, tables: np.ndarray, offsets: np.ndarray, units: np.ndarray, with_mean: np.ndarray
    ) -> np.ndarray:
        """About ``q . c`` for all cells, from (n, n_bits) tables and three (n, 1) arrays."""
        coarse, steps = coarse_tables(tables)
        sums = code_products(coarse, from_blocks(self.coded.blocks)[: len(self.steps)])
        with_offsets = sums * (steps * units) + offsets * units
        return with_offsets * self.coded.scales + (with_mean + self.coded.shifts)

    def _products(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Those of (n, d) points with the centroids of their (n, p) cells."""
        if cells.shape[1] > DENSE_FRACTION * len(self.steps):
            return np.take_along_axis(points @ self._centroids.T, cells, axis=1)
        return (self._centroids[cells] @ points[:, :, None])[..., 0]


def _remoteness(products: np.ndarray, probing: Probing) -> np.ndarray:
    """What the cells are ranked by, as float32 (n, n_cells)."""
    gaps = (probing.terms - products).clip(-MAX_GAP, MAX_GAP)
    remoteness = gaps.astype(np.float32, copy=False) * probing.factors
    remoteness[:, probing.is_empty] = np.inf
    return remoteness


def _least_first(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's least float32 values, in order. Ties go to the lower column."""
    bits = values.view(np.int32)
    # As integers, floats sort rightly once the negative ones have their lower bits inverted.
    ranks = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    packed = (ranks.astype(np.int64) << 32) | np.arange(values.shape[1])
    packed.partition(count - 1, axis=1)
    return np.sort(packed[:, :count]) & 0xFFFFFFFF
