"""The model of an inverted file: a row is its centroid, plus a length times a decoded direction.

Under inner product the centroids are directions, and a row also keeps its exact gain along its own.
So long rows stay long, and a mean that all rows share costs nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.rows import polar_form
from mgbo_hash.quantization.decoder import Frame
from mgbo_hash.quantization.exact import SINGLE_BITS, rounded_rows, row_lengths
from mgbo_hash.quantization.scores import Cached, Queries, SideData, lookup_tables, projection

# A residual is ``knee * sinh(step * (norm - 1))`` long: in steps of about 1%, from 0 to any size.
# One byte reaches 12 knees. A norm of 0 marks a zero row under cosine.
NORM_STEP = 1 / 80
# Longer rows and queries than this, in the frame's units, would overflow float32.
MAX_LENGTH = 1e14
# Under inner product a cell is probed by its longest row, times its centroid's cosine plus this.
COSINE_SLACK = 0.15
# Past this fraction of the cells, a product with all centroids is quicker than gathering some.
DENSE_FRACTION = 1 / 64


@stored
@dataclass(frozen=True, eq=False)
class CoarseQuantizer(Cached):
    """The centroids, as int16 (n_cells, d) times (n_cells, 1) powers of two, in a frame's units."""

    frame: Frame
    metric: str
    integers: np.ndarray
    steps: np.ndarray
    knee: float

    @cached_property
    def centroids(self) -> np.ndarray:
        """As float32, whose products with `rounded_rows` are exact."""
        return (self.integers * self.steps).astype(np.float32)

    @cached_property
    def half_squares(self) -> np.ndarray:
        """Half of each centroid's squared length."""
        return row_lengths(self.integers * self.steps) ** 2 / 2

    def points(self, X: Any) -> np.ndarray:
        """Rows of X as float64 in the frame; under cosine, of unit length before that."""
        return in_frame(X, self.frame, self.metric)

    def split(self, X: Any) -> tuple[np.ndarray, SideData]:
        """The float32 directions of a block of rows' residuals, and their side data."""
        points = self.points(X)
        cells = self.remoteness(self.products(points)[0]).argmin(axis=1)
        side = {"cells_": cells.astype(np.min_scalar_type(len(self.steps) - 1))}
        centroids = self.centroids[cells].astype(np.float64)
        is_row = (points != self.frame.zero).any(axis=1) if self.metric == "cosine" else True
        if self.metric == "inner_product":
            gains = np.einsum("ij,ij->i", points, centroids) / (2 * self.half_squares[cells])
            side["gains_"] = gains.clip(-1e30, 1e30).astype(np.float32)
            centroids *= side["gains_"][:, None]
        points -= centroids
        lengths = row_lengths(points)
        norms = (np.rint(np.arcsinh(lengths / self.knee) / NORM_STEP) + 1) * is_row
        side["norms_"] = norms.astype(np.min_scalar_type(int(norms.max())))
        return (points / np.maximum(lengths, 1e-300)[:, None]).astype(np.float32), side

    def lengths(self, norms: np.ndarray) -> np.ndarray:
        """The residuals' lengths, from their quantized norms."""
        return self.knee * np.sinh(NORM_STEP * np.maximum(norms - 1.0, 0))

    def products(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact (n, n_cells) products of rounded points, and what the rounding left of them."""
        points = points.clip(-MAX_LENGTH, MAX_LENGTH)
        leading = rounded_rows(points, SINGLE_BITS)
        return leading.astype(np.float32) @ self.centroids.T, points - leading

    def remoteness(self, products: np.ndarray, reach: np.ndarray | None = None) -> np.ndarray:
        """What cells are ranked by, least first. ``reach`` is each one's greatest row length."""
        if self.metric != "inner_product":
            return self.half_squares.astype(np.float32) - products
        return -products if reach is None else (products + np.float32(COSINE_SLACK)) * -reach


@stored
@dataclass(frozen=True, eq=False)
class CellRanker(Cached):
    """The residual of a code b has the direction of ``b @ weights + intercept``.

    Without ``codes_residuals`` the hasher codes whole rows, and there is one cell: that is the flat
    index under inner product, where the direction is what is left beside the centroid's.
    """

    coarse: CoarseQuantizer
    weights: np.ndarray
    intercept: np.ndarray
    codes_residuals: bool

    @property
    def metric(self) -> str:
        """That of the index."""
        return self.coarse.metric

    @property
    def width(self) -> int:
        """The number of columns that rows are decoded in."""
        return self.weights.shape[1]

    @cached_property
    def _projection(self) -> np.ndarray:
        return projection(self.weights, self.intercept)

    @cached_property
    def _zero_products(self) -> np.ndarray:
        return np.einsum("ij,j->i", self.coarse.centroids, self.coarse.frame.zero)

    def decode(self, packed: np.ndarray, side: SideData) -> Any:
        """The float64 rows of a block of codes, in X's units."""
        gains, centroids, scales, offsets = self._parts(packed, side, np.inf)
        rows = gains[:, None] * centroids + scales[:, None] * offsets
        if self.metric == "cosine":
            rows += (1 - gains)[:, None] * self.coarse.frame.zero
        return self.coarse.frame.leave(rows)

    def row_terms(self, packed: np.ndarray, side: SideData) -> tuple[np.ndarray, np.ndarray]:
        """The scales and shifts of a block of rows."""
        gains, centroids, scales, offsets = self._parts(packed, side, MAX_LENGTH)
        if self.metric != "euclidean":
            return scales, (self.metric == "cosine") - gains
        offsets *= scales[:, None]
        return scales, np.einsum("ij,ij->i", offsets, centroids + offsets / 2)

    def reach(self, side: SideData) -> np.ndarray:
        """For each cell under inner product, the length of its longest row among these."""
        reach = np.zeros(len(self.coarse.steps), np.float32)
        if self.metric == "inner_product" and self.codes_residuals:
            lengths = np.hypot(side["gains_"], self.coarse.lengths(side["norms_"]))
            np.maximum.at(reach, side["cells_"], lengths.clip(0, MAX_LENGTH).astype(np.float32))
        return reach

    def queries(self, X: Any, n_probes: int, is_empty: np.ndarray, reach: np.ndarray) -> Queries:
        """The terms of some queries for their nearest cells, of those that are not empty."""
        coarse, zero = self.coarse, self.coarse.frame.zero
        if self.metric == "inner_product":  # A query's length changes no order.
            points = polar_form(coarse.frame.select(X).astype(np.float64, order="C"))[0]
        else:
            points = coarse.points(X)
        products, rest = coarse.products(points)
        remoteness = coarse.remoteness(products, reach)
        remoteness[:, is_empty] = np.inf
        rows = np.arange(len(points))[:, None]
        cells = np.argpartition(remoteness, n_probes - 1)[:, :n_probes]
        cells = cells[rows, np.argsort(remoteness[rows, cells])]

        rest = rounded_rows(rest, SINGLE_BITS).astype(np.float32)
        if n_probes > DENSE_FRACTION * len(is_empty):
            fine = (rest @ coarse.centroids.T)[rows, cells]
        else:
            fine = (coarse.centroids[cells] @ rest[:, :, None])[..., 0]
        products = np.add(products[rows, cells], fine, dtype=np.float64)
        if self.metric == "euclidean":
            weights, biases = np.ones_like(products), coarse.half_squares[cells] - products
        elif self.metric == "cosine":  # Products are from X's own zero, less what all rows share.
            points -= zero
            biases = self._zero_products[cells] - products
            weights = -biases - np.einsum("ij,j->i", points, zero)[:, None]
        else:
            weights, biases = products, np.zeros_like(products)
        tables, offsets, units = lookup_tables(points, self._projection)
        return Queries(
            tables, offsets, np.ascontiguousarray(cells), weights / units, biases / units
        )

    def _parts(self, packed: np.ndarray, side: SideData, most: float) -> tuple[np.ndarray, ...]:
        """m gains, (m, d) centroids, m scales and (m, d) offsets, which add up to the rows."""
        coarse = self.coarse
        cells = side.get("cells_", np.zeros(len(packed), np.intp))
        centroids = coarse.centroids[cells].astype(np.float64)
        offsets = float_bits(packed, len(self.weights)) @ self.weights + self.intercept
        lengths = np.minimum(coarse.lengths(side["norms_"]), most)
        if self.metric == "inner_product":
            along = np.einsum("ij,ij->i", offsets, centroids) / (2 * coarse.half_squares[cells])
            across = row_lengths(offsets - along[:, None] * centroids)
            scales = lengths / np.where(across > 1e-9 * row_lengths(offsets), across, np.inf)
            return side["gains_"] - scales * along, centroids, scales, offsets
        scales, gains = lengths / np.maximum(row_lengths(offsets), 1e-20), np.ones(len(packed))
        if self.metric == "cosine":
            radii = row_lengths(centroids + scales[:, None] * offsets - coarse.frame.zero)
            gains = (side["norms_"] > 0) * 2.0**coarse.frame.exponent / np.maximum(radii, 1e-20)
        return gains, centroids, gains * scales, offsets


def in_frame(X: Any, frame: Frame, metric: str) -> np.ndarray:
    """Rows of X as float64 in a frame's units; under cosine, of unit length before that."""
    if metric == "cosine":
        X = polar_form(frame.select(X).astype(np.float64, order="C"))[0]
    return frame.enter(X)
