"""The model of an inverted file: a row is its centroid, plus a length times a decoded direction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.quantization.basis import Basis
from mgbo_hash.quantization.decoder import Frame
from mgbo_hash.quantization.exact import SINGLE_BITS, rounded_rows, row_lengths
from mgbo_hash.quantization.metrics import METRICS, CodedRows
from mgbo_hash.quantization.queries import MAX_LENGTH, CodedCentroids, QueryEncoder
from mgbo_hash.quantization.scores import RowTerms
from mgbo_hash.quantization.side import SideData, cells_of, side_data

# A residual is ``knee * sinh(step * (norm - 1))`` long: in steps of about 1%, from 0 to any size.
# One byte reaches 12 knees. A norm of 0 marks a zero row under cosine.
NORM_STEP = 1 / 80


@dataclass(frozen=True, eq=False)
class CoarseQuantizer:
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
    def ranking_by_distance(self) -> tuple[np.ndarray, np.ndarray]:
        """The default `Metric.cell_ranking`."""
        return self.half_squares.astype(np.float32), np.ones(self.n_cells, np.float32)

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
        cells = self.remoteness(points).argmin(axis=1)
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

    def remoteness(self, points: np.ndarray, reach: np.ndarray | None = None) -> np.ndarray:
        """The (n, n_cells) values by which (n, d) points rank cells: see `Metric.cell_ranking`."""
        rounded = rounded_rows(points.clip(-MAX_LENGTH, MAX_LENGTH), SINGLE_BITS)
        products = rounded.astype(np.float32) @ self.centroids.T
        terms, factors = METRICS[self.metric].cell_ranking(self, reach)
        np.subtract(terms, products, out=products)
        return products if reach is None else products * factors


@dataclass(frozen=True, eq=False)
class CellRanker:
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

    def cell_ranking(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Metric.cell_ranking`."""
        return METRICS[self.metric].cell_ranking(self.coarse, reach)

    def query_encoder(self) -> QueryEncoder:
        """What turns queries into their terms, by exact products with all centroids."""
        coarse = self.coarse
        return QueryEncoder(
            frame=coarse.frame,
            form=METRICS[self.metric].cell_query_form(coarse, self.intercept),
            weights=self.weights,
            integers=coarse.integers,
            steps=coarse.steps[:, 0],
            coded=CodedCentroids.none(len(self.intercept)),
        )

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
