"""The coarse quantizer of an inverted file: its centroids, and the residuals of rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import map_blocks, row_blocks, stack_blocks
from mgbo_hash._support.containers import as_dense, widen
from mgbo_hash.features.exact import SINGLE_BITS, rounded_rows, row_lengths, row_steps
from mgbo_hash.features.frame import MAX_VALUE, Frame
from mgbo_hash.features.nearest import kmeans
from mgbo_hash.features.rows import as_canonical_csr, unit_rows
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.features.scaling import Geometry, fit_scaler
from mgbo_hash.hashers.anchors.placement import find_anchors

# Longer rows and queries than this, in the frame's units, would overflow float32.
MAX_LENGTH = 1e14
# Past this fraction of the cells, a product with all centroids is quicker than gathering some.
DENSE_FRACTION = 1 / 64
# k-means sees rows clipped to this many typical radii, so that no wild row drags a centroid away.
MAX_RADIUS = 8.0
# Centres that were found within regions need this many steps of k-means over all rows.
KMEANS_STEPS = 2
# With this many cells, one can be spared for zero and the short rows around it.
MIN_CELLS_FOR_ZERO = 8


class Residuals(NamedTuple):
    """m rows as ``gain * centroid + residual``. The gain is 1, except under inner product."""

    cells: np.ndarray  # (m,)
    gains: np.ndarray  # (m,). Under cosine, it is 0 for a zero row.
    lengths: np.ndarray  # (m,), those of the residuals


@dataclass(frozen=True, eq=False)
class Cells:
    """Centroids in a frame's units. Under inner product they are directions, of unit length.

    They are whole numbers times powers of two, so that their products with queries are exact.
    """

    frame: Frame
    metric: str
    integers: np.ndarray  # int16 (n_cells, d)
    steps: np.ndarray  # (n_cells,)
    squares: np.ndarray  # (n_cells,), the squared lengths

    @classmethod
    def of(cls, frame: Frame, metric: str, centers: np.ndarray) -> "Cells":
        """From float64 (n_cells, d) centres, which are rounded."""
        if metric == "inner_product":
            centers = unit_rows(centers)
            centers[~centers.any(axis=1), 0] = 1
        steps = np.maximum(row_steps(centers, SINGLE_BITS), 2.0**-60)
        integers = np.rint(centers / steps).astype(np.int16)
        return cls(frame, metric, integers, steps[:, 0], row_lengths(integers * steps) ** 2)

    def __len__(self) -> int:
        return len(self.steps)

    def centroids(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some centroids, or all, as float64."""
        return self.integers[cells] * self.steps[cells, None]

    @cached_property
    def _transposed(self) -> np.ndarray:
        return (self.integers * self.steps[:, None].astype(np.float32)).T

    def products(self, points: np.ndarray) -> np.ndarray:
        """The float32 (n, n_cells) products with (n, d) points, exact once those are rounded."""
        rounded = rounded_rows(points.clip(-MAX_LENGTH, MAX_LENGTH), SINGLE_BITS)
        return rounded.astype(np.float32) @ self._transposed

    def products_with(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Those of (n, d) points, which are rounded already, with their own (n, p) cells."""
        if cells.shape[1] > DENSE_FRACTION * len(self):
            return np.take_along_axis(points.astype(np.float32) @ self._transposed, cells, axis=1)
        return (self._transposed.T[cells] @ points.astype(np.float32)[:, :, None])[..., 0]

    @cached_property
    def own_terms(self) -> np.ndarray:
        """A point x belongs to the cell of least ``term - x . c``: the nearest, or best aligned."""
        terms = np.zeros(len(self)) if self.metric == "inner_product" else self.squares / 2
        return terms.astype(np.float32)

    def split(self, X: Matrix) -> tuple[Residuals, np.ndarray]:
        """The residuals of m rows, and their float32 (m, d) directions."""
        directions = np.empty((X.shape[0], self.integers.shape[1]), np.float32)

        def split_block(block: slice) -> Residuals:
            residuals, directions[block] = self._split_block(X[block])
            return residuals

        parts = map_blocks(split_block, row_blocks(X.shape[0], block_rows(directions)))
        return Residuals(*map(np.concatenate, zip(*parts, strict=True))), directions

    def _split_block(self, X: Matrix) -> tuple[Residuals, np.ndarray]:
        vectors = as_points(X, self.frame, self.metric)
        products = self.products(vectors)
        cells = np.subtract(self.own_terms, products, out=products).argmin(axis=1)
        centroids = self.centroids(cells)
        gains = np.ones(len(cells))
        if self.metric == "cosine":
            gains[(vectors == self.frame.zero).all(axis=1)] = 0
        if self.metric == "inner_product":
            gains = np.einsum("ij,ij->i", vectors, centroids) / self.squares[cells]
            centroids *= gains[:, None]
        vectors -= centroids
        lengths = row_lengths(vectors)
        vectors /= np.maximum(lengths, 1e-300)[:, None]
        return Residuals(cells, gains, lengths), vectors

    def residuals(self, X: Matrix) -> Residuals:
        """Those of `split`. In the one cell of sparse columns, Pythagoras gives their lengths."""
        if self.frame.columns is None:
            return self.split(X)[0]
        points, squares = as_sparse_points(X, self.frame, self.metric)
        products = points @ self.centroids()[0]
        gains = np.ones(len(squares))
        if self.metric == "inner_product":
            gains = products / self.squares[0]
        lengths = np.sqrt(np.maximum(squares - gains * (2 * products - gains * self.squares[0]), 0))
        if self.metric == "cosine":
            gains[squares == 0] = 0
        return Residuals(np.zeros(len(squares), np.intp), gains, lengths)


def as_points(X: Matrix, frame: Frame, metric: str) -> np.ndarray:
    """Rows as an index sees them: float64, in the frame's units, and normalised under cosine."""
    rows = widen(frame.select(X))
    if metric == "cosine":
        rows = unit_rows(rows.astype(np.float64, copy=False))
    return frame.enter_selected(rows)


def as_sparse_points(X: Any, frame: Frame, metric: str) -> tuple[sparse.csr_array, np.ndarray]:
    """The same as a sparse matrix; and the squared lengths, with the columns that it leaves out."""
    rows = unit_rows(X) if metric == "cosine" else as_canonical_csr(X)
    points = frame.enter_sparse(rows)
    rows.data[np.isin(rows.indices, np.asarray(frame.columns))] = 0
    with np.errstate(over="ignore"):
        rows.data = np.ldexp(rows.data, frame.exponent).clip(-MAX_VALUE, MAX_VALUE)
    return points, points.power(2).sum(axis=1) + rows.power(2).sum(axis=1)


def fit_cells(
    points: np.ndarray, frame: Frame, metric: str, n_cells: int, rng: np.random.Generator
) -> tuple[Cells, np.ndarray]:
    """At most ``n_cells`` k-means centroids of some `float32_points`, and the cell of each."""
    lengths = np.maximum(row_lengths(points), 1e-30)[:, None]
    divisors = lengths if metric == "inner_product" else np.maximum(lengths / MAX_RADIUS, 1)
    points = points / divisors

    # A residual is coded to within a fraction of its length. So zero needs a centroid of its own.
    is_zero_near = linalg.norm(frame.zero) < MAX_RADIUS
    spares_one = metric == "euclidean" and n_cells >= MIN_CELLS_FOR_ZERO and is_zero_near
    start = find_anchors(points, n_cells - bool(spares_one), rng)
    centers, owners = kmeans(points, start, KMEANS_STEPS)
    used, owners = np.unique(owners, return_inverse=True)
    centers = centers[used].astype(np.float64)
    if spares_one and len(centers) == n_cells - 1:
        centers = np.vstack([centers, frame.zero])
    return Cells.of(frame, metric, centers), owners


def float32_points(X: Matrix, rows: np.ndarray, frame: Frame, metric: str) -> np.ndarray:
    """`as_points` for any number of the rows of X, in less memory."""

    def convert(block: slice) -> np.ndarray:
        return as_points(X[rows[block]], frame, metric).clip(-MAX_LENGTH, MAX_LENGTH)

    return stack_blocks(
        convert, (len(rows), X.shape[1]), np.float32, block_rows(frame.origin[None])
    )


def fit_frame(sample: Matrix, metric: str) -> Frame:
    """Units in which the sample lies about 1 from its median; under inner product, from zero."""
    sample = widen(as_dense(sample))
    if metric == "cosine":
        sample = unit_rows(sample.astype(np.float64))
    geometry: Geometry = "cosine" if metric == "inner_product" else "euclidean"
    scaler = fit_scaler(sample, np.arange(len(sample)), geometry)
    return Frame(scaler.center, int(scaler.exponents[0]), columns=None, n_features=sample.shape[1])
