"""The model of an inverted file: a row is its centroid, plus a length times a decoded direction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.storage import Cached, stored
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.quantization.basis import Basis
from mgbo_hash.quantization.decoder import Frame
from mgbo_hash.quantization.exact import SINGLE_BITS, rounded_rows, row_lengths
from mgbo_hash.quantization.metrics import METRICS, CodedRows
from mgbo_hash.quantization.scores import LookupTables, Queries, RowTerms, exact_projection
from mgbo_hash.quantization.side import SideData, cells_of, side_data

# A residual is ``knee * sinh(step * (norm - 1))`` long: in steps of about 1%, from 0 to any size.
# One byte reaches 12 knees. A norm of 0 marks a zero row under cosine.
NORM_STEP = 1 / 80
# Longer rows and queries than this, in the frame's units, would overflow float32.
MAX_LENGTH = 1e14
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

    @property
    def n_cells(self) -> int:
        """The number of centroids."""
        return len(self.steps)

    @cached_property
    def centroids(self) -> np.ndarray:
        """As float32, whose products with `rounded_rows` are exact."""
        return (self.integers * self.steps).astype(np.float32)

    @cached_property
    def half_squares(self) -> np.ndarray:
        """Half of each centroid's squared length."""
        return row_lengths(self.integers * self.steps) ** 2 / 2

    @cached_property
    def zero_products(self) -> np.ndarray:
        """Each centroid's product with X's own zero."""
        return np.einsum("ij,j->i", self.centroids, self.frame.zero)

    def split(self, X: Any, rows: np.ndarray) -> tuple[np.ndarray, SideData]:
        """The float32 (m, d) directions of the residuals of m rows of X, and their side data."""
        directions = np.empty((len(rows), self.integers.shape[1]), np.float32)

        def split_block(block: slice) -> SideData:
            directions[block], side = self._split_block(X[rows[block]])
            return side

        sides = map_blocks(split_block, row_blocks(len(rows), block_rows(self.integers)))
        return directions, np.concatenate(sides)

    def _split_block(self, X: Any) -> tuple[np.ndarray, SideData]:
        points = METRICS[self.metric].points(self.frame, X)
        cells = self.remoteness(self.products(points)[0]).argmin(axis=1)
        centroids = self.centroids[cells].astype(np.float64)
        gains = None
        if self.metric == "inner_product":
            gains = self._stored_gains(np.einsum("ij,ij->i", points, centroids), cells)
            centroids *= gains[:, None]

        residuals = points - centroids
        lengths = row_lengths(residuals)
        norms = self._norms(lengths)
        if self.metric == "cosine":
            norms[(points == self.frame.zero).all(axis=1)] = 0
        cells = cells.astype(np.min_scalar_type(self.n_cells - 1))
        side = side_data(norms=norms, cells=cells, gains=gains)
        return residuals / np.maximum(lengths, 1e-300)[:, None], side

    def side_of_sparse(self, X: Any) -> SideData:
        """The side data of sparse rows in a flat index, by Pythagoras and without residuals."""
        points = self.frame.enter_sparse(X)
        only_cell = np.zeros(X.shape[0], np.intp)
        products = points @ self.centroids[0]
        squares_along = products * self.gains_of(products, only_cell)
        squares_across = np.maximum(points.power(2).sum(axis=1) - squares_along, 0)
        return side_data(
            norms=self._norms(np.sqrt(squares_across)),
            gains=self._stored_gains(products, only_cell),
        )

    def gains_of(self, products: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The multiples of m centroids that are nearest to points which have these products."""
        return products / (2 * self.half_squares[cells])

    def _stored_gains(self, products: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.gains_of(products, cells).clip(-1e30, 1e30).astype(np.float32)

    def _norms(self, lengths: np.ndarray) -> np.ndarray:
        """The residuals' quantized lengths, in the narrowest type that holds them."""
        norms = np.rint(np.arcsinh(lengths / self.knee) / NORM_STEP) + 1
        return norms.astype(np.min_scalar_type(int(norms.max())))

    def lengths(self, norms: np.ndarray) -> np.ndarray:
        """The residuals' lengths, from their quantized norms."""
        return self.knee * np.sinh(NORM_STEP * np.maximum(norms - 1.0, 0))

    def products(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact (n, n_cells) products of rounded points, and what the rounding left of them."""
        points = points.clip(-MAX_LENGTH, MAX_LENGTH)
        leading = rounded_rows(points, SINGLE_BITS)
        return leading.astype(np.float32) @ self.centroids.T, points - leading

    def remoteness(self, products: np.ndarray, reach: np.ndarray | None = None) -> np.ndarray:
        """What cells are ranked by, least first. See `Metric.remoteness`."""
        return METRICS[self.metric].remoteness(self, products, reach)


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
    def frame(self) -> Frame:
        """The centroids' units."""
        return self.coarse.frame

    @cached_property
    def basis(self) -> Basis:
        """The vectors that span the decoded rows of a flat index."""
        return Basis(self.weights, self.intercept, self.coarse.centroids[0].astype(np.float64))

    @cached_property
    def narrow_basis(self) -> Basis:
        """The same in few columns, for lengths."""
        return self.basis.narrowed()

    @cached_property
    def _projection(self) -> np.ndarray:
        return exact_projection(self.weights, self.intercept)

    def decode(self, codes: np.ndarray, side: SideData) -> Any:
        """The float64 rows of a block of packed codes, in X's units."""
        rows = self._coded_rows(codes, side, self.basis)
        return self.coarse.frame.leave(METRICS[self.metric].decode(self.coarse, rows))

    def row_terms(self, codes: np.ndarray, side: SideData) -> RowTerms:
        """The terms of a block of packed codes."""
        basis = self.basis if self.codes_residuals else self.narrow_basis
        rows = self._coded_rows(codes, side, basis)
        rows = rows._replace(residual_lengths=np.minimum(rows.residual_lengths, MAX_LENGTH))
        return METRICS[self.metric].cell_row_terms(self.coarse, rows)

    def gains_and_scales(self, codes: np.ndarray, side: SideData) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) coefficients with which the basis of a flat index decodes m packed codes."""
        rows = self._coded_rows(codes, side, self.narrow_basis)
        return METRICS[self.metric].gains_and_scales(self.coarse, rows)

    def reach(self, side: SideData) -> np.ndarray:
        """For each cell under inner product, the length of its longest row among these."""
        reach = np.zeros(self.coarse.n_cells, np.float32)
        if self.metric == "inner_product" and self.codes_residuals:
            lengths = np.hypot(side["gains"], self.coarse.lengths(side["norms"]))
            np.maximum.at(reach, side["cells"], lengths.clip(0, MAX_LENGTH).astype(np.float32))
        return reach

    def queries(self, X: Any, n_probes: int, is_empty: np.ndarray, reach: np.ndarray) -> Queries:
        """The terms of some queries for their nearest cells, of those that are not empty."""
        coarse = self.coarse
        metric = METRICS[self.metric]
        points = metric.query_points(coarse.frame, X)
        products, rest = coarse.products(points)
        remoteness = coarse.remoteness(products, reach)
        remoteness[:, is_empty] = np.inf
        rows = np.arange(len(points))[:, None]
        cells = np.argpartition(remoteness, n_probes - 1)[:, :n_probes]
        cells = np.ascontiguousarray(cells[rows, np.argsort(remoteness[rows, cells])])

        rest = rounded_rows(rest, SINGLE_BITS).astype(np.float32)
        if n_probes > DENSE_FRACTION * coarse.n_cells:
            corrections = (rest @ coarse.centroids.T)[rows, cells]
        else:
            corrections = (coarse.centroids[cells] @ rest[:, :, None])[..., 0]
        products = np.add(products[rows, cells], corrections, dtype=np.float64)

        weights, biases = metric.cell_query_terms(coarse, points, cells, products)
        table_points = metric.table_points(coarse.frame, points)
        tables, offsets, units = LookupTables.of(table_points, self._projection)
        return Queries(tables, offsets, cells, weights / units, biases / units)

    def _coded_rows(self, codes: np.ndarray, side: SideData, basis: Basis) -> CodedRows:
        cells = cells_of(side)
        centroids = self.coarse.centroids if self.codes_residuals else basis.anchor[None]
        return CodedRows(
            cells=cells,
            centroids=centroids[cells].astype(np.float64),
            offsets=basis.offsets(codes),
            residual_lengths=self.coarse.lengths(side["norms"]),
            side=side,
        )
