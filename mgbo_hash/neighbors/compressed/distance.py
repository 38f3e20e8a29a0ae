"""The asymmetric distance, from its formula to its lookup table.

All vectors are in the units of the index's frame, where z is X's own zero. A row's code b decodes
to the offset ``o = b @ weights + intercept``, and c is the centroid of the row's cell. The row is

    euclidean        c + s o
    cosine           z + g (c - z + s o)
    inner product    g c + s o

The scale s gives the offset the length of the row's residual. Under cosine, the gain g puts the
row back at unit length. Under inner product, g gives it its exact extent along c, so that long rows
stay long, and a mean that all rows share costs nothing.

For a query q, let t be ``q - z`` under cosine, and otherwise q. Then ``t . o`` is ``table . b +
offset``, for the query's table ``weights @ t``. Every metric ranks rows by the least key

    bias + weight * shift - scale * (table . b + offset)

                     bias                 weight         shift                      scale
    euclidean        |c|^2 / 2 - q . c    1              s o . c + |s o|^2 / 2      s
    cosine           z . c - q . c        t . (c - z)    1 - g                      g s
    inner product    0                    -q . c         g                          s

The bias and the weight belong to the query and the cell, and the shift and the scale to the row.
The key is half of the squared distance, or minus the product, less terms that all rows share.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import gram, map_blocks, row_blocks
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.exact import DOUBLE_BITS, grid_steps, rounded_rows, row_lengths
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.hashers.reconstructive.decoder import Basis
from mgbo_hash.neighbors.compressed.cells import Cells, Residuals, as_points

# A scale is stored as the 16 bits after the sign of its float32, and so to within 0.2%.
SCALE_SHIFT = 15
# The square of a larger scale would overflow float32.
MAX_SCALE = 1e15
# A shift is stored in this many steps, either way, of the greatest that its scale allows.
SHIFT_STEPS = 2**15 - 1
# Those steps are too coarse for an offset that is this many times shorter than the longest. A
# supervised hasher's codes can decode to such offsets.
MAX_OFFSET_RATIO = 16
# Under cosine, the bound holds only to first order. This factor makes room for the rest.
COSINE_ROOM = 4.0
# Under cosine, a zero row has a shift of just under 1, and no other row has one over 2/3.
ZERO_ROW_SHIFT = 0.9
# An offset under this fraction of the longest has no direction.
NEGLIGIBLE_OFFSET = 1e-9
# Keeps a table's unit clear of zero.
MIN_UNIT = 2.0**-500


class Rows(NamedTuple):
    """m rows as an index keeps them."""

    codes: np.ndarray  # uint8 (m, n_bytes)
    cells: np.ndarray  # (m,)
    scales: np.ndarray  # uint16 (m,), s
    shifts: np.ndarray  # int16 (m,), in steps; or else float32
    # uint16 (m, 1) if there are cells under inner product, which are probed by it; or else (m, 0).
    lengths: np.ndarray

    @classmethod
    def join(cls, parts: list["Rows"]) -> "Rows":
        """The rows of all parts, in order."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, places: np.ndarray | slice) -> "Rows":
        """Some of the rows."""
        return Rows(*(column[places] for column in self))


class ShiftSteps(NamedTuple):
    """A stored shift of n steps stands for ``base + n * s * (linear + quadratic * s)``.

    So 16 bits serve rows of any length, and a row's steps depend on no other row.
    """

    bases: np.ndarray  # float32 (n_cells,)
    linear: np.ndarray  # float32 (n_cells,)
    quadratic: np.float32
    has_gain: bool  # Whether the key's scale is ``(1 - shift) * s``.

    def terms(self, cells: Any, scales: np.ndarray, shifts: np.ndarray) -> tuple[Any, Any]:
        """The float32 scales and shifts of the key, from the stored ones."""
        scales = widened_scales(scales)
        if shifts.dtype == np.int16:
            shifts = self.bases[cells] + shifts * self.sizes(cells, scales)
        return scales * (1 - shifts) if self.has_gain else scales, shifts

    def sizes(self, cells: Any, scales: np.ndarray) -> np.ndarray:
        """That of one step, for rows with these float32 scales."""
        return scales * (self.linear[cells] + self.quadratic * scales)


class QueryTerms(NamedTuple):
    """The terms of n queries for the p cells that each one probes, in units of its table."""

    tables: np.ndarray  # float32 (n, n_bits): whole numbers whose sums are exact
    offsets: np.ndarray  # float64 (n,)
    cells: np.ndarray  # int64 (n, p), nearest first
    weights: np.ndarray  # float64 (n, p)
    biases: np.ndarray  # float64 (n, p)


class Tables(NamedTuple):
    """What n queries bring to every cell."""

    entries: np.ndarray  # float32 (n, n_bits): ``weights @ t``, in whole units
    units: np.ndarray  # (n, 1)
    with_intercept: np.ndarray  # (n, 1): ``t . intercept``
    with_zero: np.ndarray  # (n, 1): ``t . z``
    with_mean: np.ndarray  # (n, 1): the product of t with the mean of the centroids


@dataclass(frozen=True, eq=False)
class Quantizer:
    """The cells and the decoder: all that the formula needs."""

    cells: Cells
    weights: np.ndarray  # float32 (n_bits, d), whose products with codes are exact
    intercept: np.ndarray  # (d,)
    longest_offset: float  # No code decodes to a longer one.
    mean_centroid: np.ndarray  # (d,)
    has_float_shifts: bool = False  # Otherwise they are `ShiftSteps`, except under inner product.
    # Some stored indexes do not keep their rows' lengths. Their s is 1, or brings o to a radius.
    keeps_lengths: bool = True
    radius: float | None = None

    @classmethod
    def of(cls, cells: Cells, weights: np.ndarray, intercept: np.ndarray) -> "Quantizer":
        """The quantizer of a decoder whose offsets are measured from the centroids."""
        # For the Gram matrix G of the weights, and its diagonal D, |bW|^2 is at most the trace of D
        # times the largest eigenvalue of D^-1/2 G D^-1/2.
        products = gram(weights.T)
        lengths = np.sqrt(products.diagonal()) + 1e-30
        largest = linalg.eigvalsh(products / np.outer(lengths, lengths))[-1]
        longest = np.sqrt(largest) * linalg.norm(lengths) + linalg.norm(intercept)
        return cls(cells, weights, intercept, float(longest), cells.centroids().mean(axis=0))

    def suited_to(self, codes: np.ndarray) -> "Quantizer":
        """With float32 shifts, if steps would be too coarse for some typical packed codes."""
        lengths, _ = self.moments(codes, np.zeros(len(codes), np.intp))
        is_coarse = (MAX_OFFSET_RATIO * lengths < self.longest_offset).any()
        return replace(self, has_float_shifts=True) if is_coarse else self

    @property
    def metric(self) -> str:
        """That of the index."""
        return self.cells.metric

    @cached_property
    def zero(self) -> np.ndarray:
        """z under cosine. The other metrics measure nothing from it."""
        return self.cells.frame.zero if self.metric == "cosine" else np.zeros(len(self.intercept))

    @cached_property
    def cell_terms(self) -> np.ndarray:
        """The (n_cells,) part of the bias that is the same for all queries."""
        if self.metric == "euclidean":
            return self.cells.squares / 2
        return np.einsum("ij,j->i", self.cells.integers, self.zero) * self.cells.steps

    @cached_property
    def shift_steps(self) -> ShiftSteps:
        """By Cauchy and Schwarz, ``|o . c|`` is at most ``|c|`` times the longest offset."""
        longest = self.longest_offset
        bases = np.zeros(len(self.cells))
        linear = longest * np.sqrt(self.cells.squares)
        quadratic = longest**2 / 2
        if self.metric == "cosine":
            # For r = c - z + s o, and the unit length U, 1 - g is about (|r|^2 / U^2 - 1) / 2.
            unit_square = self._unit_length**2
            bases = (self._squares_from_zero / unit_square - 1) / 2
            with_zero = np.abs(self.weights @ self.zero).sum() + abs(self.intercept @ self.zero)
            linear += min(with_zero, longest * linalg.norm(self.zero))
            linear *= COSINE_ROOM / unit_square
            quadratic *= COSINE_ROOM / unit_square
        return ShiftSteps(
            bases=bases.astype(np.float32),
            linear=(linear / SHIFT_STEPS).astype(np.float32),
            quadratic=np.float32(quadratic / SHIFT_STEPS),
            has_gain=self.metric == "cosine",
        )

    @property
    def _unit_length(self) -> float:
        return 2.0**self.cells.frame.exponent

    @cached_property
    def _squares_from_zero(self) -> np.ndarray:
        return self.cells.squares - 2 * self.cell_terms + self.zero @ self.zero

    # Rows.

    @cached_property
    def _narrow_basis(self) -> Basis:
        """For one cell, the offsets and ``c - z`` in few columns."""
        return Basis(self.weights, self.intercept, self.cells.centroids()[0] - self.zero).narrowed()

    def moments(self, codes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``|o|`` and ``o . (c - z)``, for a block of packed codes."""
        if len(self.cells) == 1:
            return self._narrow_basis.moments(codes)
        offsets = self.offsets(codes)
        centroids = self.cells.centroids(cells)
        centroids -= self.zero
        return row_lengths(offsets), np.einsum("ij,ij->i", offsets, centroids)

    def offsets(self, codes: np.ndarray) -> np.ndarray:
        """The float64 o of a block of packed codes."""
        return float_bits(codes, len(self.weights)) @ self.weights + self.intercept

    def rows(self, codes: np.ndarray, residuals: Residuals) -> Rows:
        """What is kept of any number of rows, given their packed codes."""

        def of_block(block: slice) -> Rows:
            return self._rows(codes[block], Residuals(*(column[block] for column in residuals)))

        decoded = self._narrow_basis.weights if len(self.cells) == 1 else self.weights
        rows = Rows.join(map_blocks(of_block, row_blocks(len(codes), block_rows(decoded))))
        return rows._replace(cells=rows.cells.astype(np.min_scalar_type(len(self.cells) - 1)))

    def _rows(self, codes: np.ndarray, residuals: Residuals) -> Rows:
        cells, gains, lengths = residuals
        offset_lengths, with_centroids = self.moments(codes, cells)
        whole_lengths = np.empty((len(cells), 0), np.uint16)
        if self.metric == "inner_product":
            # The residual lies across c. So only that part of o counts, and g undoes the rest.
            along = with_centroids / self.cells.squares[cells]
            across = np.sqrt(np.maximum(offset_lengths**2 - along * with_centroids, 0))
            scales = self._scales(residuals, across)
            shifts = gains - widened_scales(scales) * along
            shifts = shifts.clip(-MAX_SCALE, MAX_SCALE).astype(np.float32)
            if len(self.cells) > 1:
                whole_lengths = narrowed_scales(np.hypot(gains, lengths))[:, None]
        else:
            scales = self._scales(residuals, offset_lengths)
            shifts = self._shifts(residuals, scales, offset_lengths, with_centroids)
        return Rows(codes, cells, scales, shifts, whole_lengths)

    def _scales(self, residuals: Residuals, offset_lengths: np.ndarray) -> np.ndarray:
        """The stored s."""
        has_direction = offset_lengths > NEGLIGIBLE_OFFSET * self.longest_offset
        lengths = self.radius or residuals.lengths
        scales = lengths / np.where(has_direction, offset_lengths, np.inf)
        if not self.keeps_lengths and self.radius is None:
            scales[:] = 1
        if self.metric == "cosine":  # A zero row needs steps that reach a shift of 1.
            scales[residuals.gains == 0] = 2 * self._unit_length / max(self.longest_offset, 1e-9)
        return narrowed_scales(scales)

    def _shifts(
        self,
        residuals: Residuals,
        stored_scales: np.ndarray,
        offset_lengths: np.ndarray,
        with_centroids: np.ndarray,
    ) -> np.ndarray:
        """The stored shifts under Euclidean distance or cosine, for s as it is stored."""
        cells, gains, _ = residuals
        scales = widened_scales(stored_scales).astype(np.float64)
        shifts = scales * with_centroids + np.square(scales * offset_lengths) / 2
        if self.metric == "cosine":
            squares = np.maximum(self._squares_from_zero[cells] + 2 * shifts, 1e-60)
            shifts = 1 - gains * self._unit_length / np.sqrt(squares)
        if self.has_float_shifts:
            return shifts.astype(np.float32)
        sizes = np.maximum(self.shift_steps.sizes(cells, scales), 1e-200)
        steps = (shifts - self.shift_steps.bases[cells]) / sizes
        steps[gains == 0] -= 1  # A shift over 1 would turn the sign of the scale.
        return np.rint(steps).clip(-SHIFT_STEPS, SHIFT_STEPS).astype(np.int16)

    def coefficients(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) factors of ``c - z`` and of o, in a block of decoded rows."""
        scales = widened_scales(rows.scales).astype(np.float64)
        if self.metric != "cosine":
            is_plain = self.metric == "euclidean"
            return np.ones(len(scales)) if is_plain else rows.shifts.astype(np.float64), scales
        offset_lengths, with_centroids = self.moments(rows.codes, rows.cells)
        squares = self._squares_from_zero[rows.cells] + 2 * scales * with_centroids
        gains = self._cosine_gains(rows, squares + np.square(scales * offset_lengths))
        return gains, gains * scales

    def points(self, rows: Rows) -> np.ndarray:
        """A block of decoded rows, in the frame's units."""
        points = self.offsets(rows.codes)
        points *= widened_scales(rows.scales)[:, None]
        centroids = self.cells.centroids(rows.cells if len(self.cells) > 1 else slice(None))
        if self.metric == "inner_product":
            centroids = centroids * rows.shifts[:, None]
        points += centroids
        if self.metric == "cosine":
            points -= self.zero
            points *= self._cosine_gains(rows, row_lengths(points) ** 2)[:, None]
            points += self.zero
        return points

    def _cosine_gains(self, rows: Rows, squares: np.ndarray) -> np.ndarray:
        """g, given the squared lengths of ``c - z + s o``."""
        _, shifts = self.shift_steps.terms(rows.cells, rows.scales, rows.shifts)
        return (shifts < ZERO_ROW_SHIFT) * self._unit_length / np.sqrt(np.maximum(squares, 1e-60))

    def decode(self, rows: Rows) -> Matrix:
        """A block of rows as float64, in X's units. They are sparse if the frame has columns."""
        return self.cells.frame.leave(self.points(rows))

    # Queries. All their products are exact, so the kernels can give the very same terms.

    @cached_property
    def rounded_weights(self) -> np.ndarray:
        """The weights, whose products with `rounded_rows` are exact. They still fit float32."""
        return rounded_rows(self.weights.astype(np.float64), DOUBLE_BITS).astype(np.float32)

    @cached_property
    def rounded_vectors(self) -> np.ndarray:
        """Likewise the three vectors whose products `Tables` holds."""
        return rounded_rows(np.array([self.intercept, self.zero, self.mean_centroid]), DOUBLE_BITS)

    @cached_property
    def _projection(self) -> np.ndarray:
        return np.vstack([self.rounded_weights, self.rounded_vectors]).T

    def query_points(self, X: Matrix) -> np.ndarray:
        """The (n, d) points q. Under inner product, a query's length changes no order."""
        if self.metric == "inner_product":
            return unit_rows(self.cells.frame.select(X).astype(np.float64, copy=False))
        return as_points(X, self.cells.frame, self.metric)

    def tables(self, points: np.ndarray) -> Tables:
        """The lookup tables of (n, d) points."""
        products = rounded_rows(points - self.zero, DOUBLE_BITS) @ self._projection
        with_weights = products[:, :-3]
        units = np.maximum(grid_steps(with_weights.T), MIN_UNIT)[:, None]
        entries = np.rint(with_weights / units).astype(np.float32)
        return Tables(entries, units, *np.hsplit(products[:, -3:], 3))

    def queries(self, tables: Tables, cells: np.ndarray, products: np.ndarray) -> QueryTerms:
        """The terms of n queries, given their (n, p) cells and products ``q . c``."""
        biases = self.cell_terms[cells] - products
        if self.metric == "euclidean":
            weights = np.ones(cells.shape)
        elif self.metric == "cosine":
            weights = -biases - tables.with_zero
        else:
            weights, biases = biases, np.zeros(cells.shape)
        offsets = (tables.with_intercept / tables.units).ravel()
        return QueryTerms(
            tables.entries, offsets, cells, weights / tables.units, biases / tables.units
        )


def code_products(tables: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The exact (n, m) ``table . b`` of (n, n_bits) tables and m packed codes."""
    zeros_and_ones = np.unpackbits(codes, axis=1, count=tables.shape[1]).astype(np.float32)
    products = 2 * tables @ zeros_and_ones.T
    products -= tables.sum(axis=1, keepdims=True)
    return products


def keys_of(
    products: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    *,
    offsets: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
) -> np.ndarray:
    """The float64 keys, from ``table . b`` and the other terms. All must broadcast together."""
    keys = np.add(products, offsets, dtype=np.float64)
    keys *= -scales
    keys += weights * shifts + biases
    return keys


def narrowed_scales(scales: np.ndarray) -> np.ndarray:
    """The nearest uint16 form of non-negative scales."""
    bits = np.minimum(scales, MAX_SCALE).astype(np.float32).view(np.uint32)
    return ((bits + 2 ** (SCALE_SHIFT - 1)) >> SCALE_SHIFT).astype(np.uint16)


def widened_scales(scales: np.ndarray) -> np.ndarray:
    """The float32 scales that `narrowed_scales` stand for."""
    return np.left_shift(scales, SCALE_SHIFT, dtype=np.uint32).view(np.float32)
