"""Euclidean distance, cosine and inner product, each with the derivation of its score.

The scans know no metric. They rank rows by the key of `scores`,

    bias + weight * shift - scale * (table . b + offset)

and a metric says what those terms are: a row's as `RowTerms`, and a query's as a `QueryForm`.
Anything that is the same for all rows may be dropped.

In the derivations, all vectors are in the units of a `Frame`:

- q is the query, and z is X's own zero.
- o is ``b @ weights + intercept``, the offset that a row's code b decodes to. So the bracket in the
  key is ``q . o``.
- In a flat index, a row is ``center + scale * o``.
- With cells, a row is ``gain * c + scale * o``, where c is the centroid of its cell.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mgbo_hash.features.rows import half_difference, unit_rows
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.exact import row_lengths
from mgbo_hash.quantization.pairs import SafeRows, dense_pairs, paired_products
from mgbo_hash.quantization.queries import QueryForm
from mgbo_hash.quantization.scores import RowTerms
from mgbo_hash.quantization.side import SideData

if TYPE_CHECKING:
    from mgbo_hash.quantization.cells import CoarseQuantizer
    from mgbo_hash.quantization.flat import Ranker

# Stands in for a length of zero in a division.
TINY_LENGTH = 1e-20
# Under inner product, a row may be this much better aligned with a query than its centroid is.
COSINE_SLACK = 0.15


class CodedRows(NamedTuple):
    """A block of m rows of an inverted file, as its model sees them."""

    cells: np.ndarray  # (m,)
    centroids: np.ndarray  # (m, d)
    offsets: np.ndarray  # (m, d)
    residual_lengths: np.ndarray  # (m,)
    side: SideData


class Metric(ABC):
    """What differs between the metrics. The defaults are those that two of the three share."""

    @abstractmethod
    def distances(self, first: Any, second: Any) -> np.ndarray:
        """The distance from each of m dense or sparse rows to its partner, in X's units."""

    def flat_row_terms(self, ranker: "Ranker", codes: np.ndarray, lengths: np.ndarray) -> RowTerms:
        """The terms of m packed codes whose offsets have these (m,) lengths."""
        if ranker.decoder.radius is None:
            return RowTerms(scales=np.ones(len(lengths)), shifts=np.square(lengths))
        return _sphere_row_terms(ranker, lengths)

    @abstractmethod
    def flat_query_form(self, ranker: "Ranker") -> QueryForm:
        """How the queries of a flat index get their terms."""

    def points(self, frame: Frame, X: Any) -> np.ndarray:
        """The float64 (n, d) rows as an inverted file sees them."""
        return frame.enter(X)

    def cell_ranking(
        self, coarse: "CoarseQuantizer", reach: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (n_cells,) terms and factors. Cells are ranked by least ``(term - q . c) * factor``.

        By default that is ``|c|^2 / 2 - q . c``, which ranks them by distance. ``reach`` is the
        length of each cell's longest row, or None to choose the cell of a new row.
        """
        return coarse.ranking_by_distance

    @abstractmethod
    def gains_and_scales(
        self, coarse: "CoarseQuantizer", rows: CodedRows
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two (m,) coefficients of each row, ``gain * c + scale * o``."""

    def decode(self, coarse: "CoarseQuantizer", rows: CodedRows) -> np.ndarray:
        """The (m, d) rows, in the frame's units."""
        gains, scales = self.gains_and_scales(coarse, rows)
        return gains[:, None] * rows.centroids + scales[:, None] * rows.offsets

    @abstractmethod
    def cell_row_terms(self, coarse: "CoarseQuantizer", rows: CodedRows) -> RowTerms:
        """The terms of m rows of an inverted file."""

    @abstractmethod
    def cell_query_form(self, coarse: "CoarseQuantizer", intercept: np.ndarray) -> QueryForm:
        """How the queries of an inverted file get their terms, given its decoder's intercept."""


class Euclidean(Metric):
    """The Euclidean distance.

    For a row ``c + scale * o``, half of the squared distance is, but for ``|q|^2 / 2``,

        (|c|^2 / 2 - q . c)  +  (scale * o . c + |scale * o|^2 / 2)  -  scale * (q . o)

    The first bracket is the bias, the second is the shift, and the weight is 1.

    A flat index measures q from its centre, so c is zero. If its scales are 1, the shift is
    ``|o|^2`` at a weight of 1/2. If its rows lie on a sphere, ``|scale * o|`` is the same for all
    of them, and only the product is left.
    """

    def distances(self, first: Any, second: Any) -> np.ndarray:
        first, second = dense_pairs(first, second)
        with np.errstate(over="ignore", under="ignore"):
            halves = SafeRows.of(half_difference(second, first))
            return np.ldexp(np.sqrt(halves.squares), halves.exponents + 1)

    def flat_query_form(self, ranker: "Ranker") -> QueryForm:
        decoder = ranker.decoder
        if decoder.radius is None:
            form = QueryForm(decoder.intercept, weight_constant=0.5)
        else:
            form = _sphere_query_form(decoder)
        return form._replace(enters_frame=True, center=decoder.center)

    def gains_and_scales(
        self, coarse: "CoarseQuantizer", rows: CodedRows
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(rows.cells)), _residual_scales(rows)

    def cell_row_terms(self, coarse: "CoarseQuantizer", rows: CodedRows) -> RowTerms:
        scales = _residual_scales(rows)
        residuals = scales[:, None] * rows.offsets
        shifts = np.einsum("ij,ij->i", residuals, rows.centroids + residuals / 2)
        return RowTerms(scales, shifts)

    def cell_query_form(self, coarse: "CoarseQuantizer", intercept: np.ndarray) -> QueryForm:
        return QueryForm(
            intercept,
            enters_frame=True,
            cell_terms=coarse.half_squares,
            gap_in_bias=1.0,
            weight_constant=1.0,
        )


class Cosine(Metric):
    """1 minus the cosine. A zero row is at 1 from all rows.

    Rows and queries are brought to unit length, so the greatest product from z is the nearest.
    The gain puts a decoded row back at unit length: the row is ``z + gain * (c - z) + scale * o``.
    With ``P = (q - z) . (c - z)``, minus its product with the query is

        -P  +  P * (1 - gain)  -  scale * (q - z) . o

    So the weight is P, and the shift is ``1 - gain``, which is small and so suits float32. The
    bias is -P, less the ``(q - z) . z`` that all rows share.

    In a flat index, o is mostly measured from z, and the scale alone brings it to unit length. On
    a sphere whose centre m is not z, a row's length is ``|m - z + scale * o|``. The inverse of that
    length then multiplies the scale and the weight, which is ``q . (m - z)``.
    """

    def distances(self, first: Any, second: Any) -> np.ndarray:
        first, second = map(SafeRows.of, dense_pairs(first, second))
        with np.errstate(under="ignore"):
            products = paired_products(first.rows, second.rows)
            cosines = products / np.sqrt(first.squares * second.squares).clip(1e-300)
        return (1 - cosines).clip(0, 2)

    def flat_row_terms(self, ranker: "Ranker", codes: np.ndarray, lengths: np.ndarray) -> RowTerms:
        on_sphere = _sphere_row_terms(ranker, lengths)
        center = ranker.center_from_zero
        if not center.any():
            return on_sphere
        usual_square = center @ center + (ranker.decoder.radius or 1.0) ** 2
        squares = usual_square + 2 * on_sphere.scales * ranker.products_with_center(codes)
        inverse_lengths = np.maximum(squares, TINY_LENGTH) ** -0.5
        return RowTerms(
            scales=on_sphere.scales * inverse_lengths, shifts=usual_square**-0.5 - inverse_lengths
        )

    def flat_query_form(self, ranker: "Ranker") -> QueryForm:
        center = ranker.center_from_zero
        if not center.any():
            return _sphere_query_form(ranker.decoder)._replace(normalizes=True)
        return QueryForm(ranker.decoder.intercept, normalizes=True, weight_vector=center)

    def points(self, frame: Frame, X: Any) -> np.ndarray:
        return frame.enter(unit_rows(frame.select(X).astype(np.float64, copy=False)))

    def gains_and_scales(
        self, coarse: "CoarseQuantizer", rows: CodedRows
    ) -> tuple[np.ndarray, np.ndarray]:
        scales = _residual_scales(rows)
        lengths = row_lengths(rows.centroids + scales[:, None] * rows.offsets - coarse.frame.zero)
        is_nonzero = rows.side["norms"] > 0
        unit_length = 2.0**coarse.frame.exponent
        gains = is_nonzero * unit_length / np.maximum(lengths, TINY_LENGTH)
        return gains, gains * scales

    def decode(self, coarse: "CoarseQuantizer", rows: CodedRows) -> np.ndarray:
        gains, scales = self.gains_and_scales(coarse, rows)
        decoded = gains[:, None] * rows.centroids + scales[:, None] * rows.offsets
        decoded += (1 - gains)[:, None] * coarse.frame.zero
        return decoded

    def cell_row_terms(self, coarse: "CoarseQuantizer", rows: CodedRows) -> RowTerms:
        gains, scales = self.gains_and_scales(coarse, rows)
        return RowTerms(scales, shifts=1 - gains)

    def cell_query_form(self, coarse: "CoarseQuantizer", intercept: np.ndarray) -> QueryForm:
        """The gap is ``z . c - q . c``, and P is ``-gap - (q - z) . z``."""
        zero = coarse.frame.zero
        return QueryForm(
            intercept,
            normalizes=True,
            enters_frame=True,
            table_origin=zero,
            cell_terms=np.einsum("ij,j->i", coarse.centroids, zero),
            gap_in_bias=1.0,
            gap_in_weight=1.0,
            weight_vector=-zero,
        )


class InnerProduct(Metric):
    """Minus the inner product.

    Centroids are directions. A row keeps its exact gain along its own centroid, and the length of
    what is left across it. So long rows stay long, and a mean that all rows share costs nothing.
    Minus the product with a row is

        (q . c) * -gain  -  scale * (q . o)

    So the weight is ``q . c``, the shift is minus the gain, and there is no bias.

    A flat index is such an inverted file with one cell. Only one of format 2 ranks plain decoded
    rows. There ``q . center`` is the same for all rows, and only the product with o is left.
    """

    def distances(self, first: Any, second: Any) -> np.ndarray:
        first, second = map(SafeRows.of, dense_pairs(first, second))
        with np.errstate(over="ignore", under="ignore"):
            products = paired_products(first.rows, second.rows)
            # Unlike a minus sign, this leaves no negative zero.
            return 0.0 - np.ldexp(products, first.exponents + second.exponents)

    def flat_query_form(self, ranker: "Ranker") -> QueryForm:
        if ranker.decoder.radius is None:
            return QueryForm(ranker.decoder.intercept, normalizes=True)
        return _sphere_query_form(ranker.decoder)._replace(normalizes=True)

    def cell_ranking(
        self, coarse: "CoarseQuantizer", reach: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A new row joins the best aligned cell. A query probes by the most a cell may give."""
        if reach is None:
            return np.zeros(coarse.n_cells, np.float32), np.ones(coarse.n_cells, np.float32)
        return np.full(coarse.n_cells, -COSINE_SLACK, np.float32), reach

    def gains_and_scales(
        self, coarse: "CoarseQuantizer", rows: CodedRows
    ) -> tuple[np.ndarray, np.ndarray]:
        """Only the part of o across c is wanted, so the gain makes up for the part along it."""
        products = np.einsum("ij,ij->i", rows.offsets, rows.centroids)
        along = coarse.gains_of(products, rows.cells)
        across = row_lengths(rows.offsets - along[:, None] * rows.centroids)
        has_direction = across > 1e-9 * row_lengths(rows.offsets)
        scales = rows.residual_lengths / np.where(has_direction, across, np.inf)
        return rows.side["gains"] - scales * along, scales

    def cell_row_terms(self, coarse: "CoarseQuantizer", rows: CodedRows) -> RowTerms:
        gains, scales = self.gains_and_scales(coarse, rows)
        return RowTerms(scales, shifts=-gains)

    def cell_query_form(self, coarse: "CoarseQuantizer", intercept: np.ndarray) -> QueryForm:
        """A query's length changes no order, so it is brought to 1."""
        return QueryForm(intercept, normalizes=True, gap_in_weight=1.0)


METRICS: dict[str, Metric] = {
    "euclidean": Euclidean(),
    "cosine": Cosine(),
    "inner_product": InnerProduct(),
}


def _residual_scales(rows: CodedRows) -> np.ndarray:
    """What brings each offset to the length of its row's residual."""
    return rows.residual_lengths / np.maximum(row_lengths(rows.offsets), TINY_LENGTH)


def _sphere_row_terms(ranker: "Ranker", lengths: np.ndarray) -> RowTerms:
    """The terms of a flat index in which only ``-scale * (table . b + offset)`` counts.

    A large offset would magnify the rounding of a float32 scale. So the offset serves as the
    weight instead, of a shift that is the small difference from the typical scale.
    """
    radius = ranker.decoder.radius or 1.0
    scales = radius / lengths.clip(TINY_LENGTH)
    return RowTerms(scales, shifts=radius / max(ranker.typical, TINY_LENGTH) - scales)


def _sphere_query_form(decoder: Decoder) -> QueryForm:
    """What goes with `_sphere_row_terms`: the product with the intercept is the weight."""
    return QueryForm(np.zeros(len(decoder.intercept)), weight_vector=decoder.intercept)
