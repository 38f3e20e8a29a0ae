"""Drift: rows that an index's model would code so badly that searches would miss them.

Some tens of new rows search each other by their codes, as some held-out rows did in the fit. Codes
cannot tell apart the rows of a tight cluster either. So a low recall counts as drift only if the
rows' coding errors have grown too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.features.exact import row_lengths
from mgbo_hash.features.rows import as_canonical_csr, select_columns
from mgbo_hash.metrics.folds import TIE_TOLERANCE, true_neighbors
from mgbo_hash.neighbors.compressed.cells import MAX_LENGTH, as_points, as_sparse_points
from mgbo_hash.neighbors.compressed.distance import Quantizer, Rows, code_products
from mgbo_hash.neighbors.compressed.model import Baseline, Model
from mgbo_hash.neighbors.compressed.pairs import distances_to_listed, stored_width

# The numbers of rows that are judged together. Fewer would say too little about their recall.
WINDOWS = (64, 128, 256)
# Each of them looks for this many neighbours.
N_NEIGHBORS = 5
# Rows are refused if they keep under this fraction of the usual recall among so few rows. Held-out
# classes keep 0.6 or more, even one class at a time and with 32 bits.
MIN_KEPT_RECALL = 0.55
# Errors have grown if their logs' median is this many standard deviations of one row's above usual.
GROWN_DEVIATIONS = 1.0
# Where errors hardly vary, their squares must still have grown by this factor.
MIN_GROWTH = 1.2
# A squared error of less than this fraction of the squared length is only rounding.
ROUNDING_FLOOR = 1e-12
# With fewer rows than these for each bit, least squares fits their noise.
ROWS_PER_BIT = 4


class DriftWarning(ValueError, UserWarning):
    """Rows cannot be appended, since they are unlike those that the index's model was fitted to.

    It is raised as an error, and the index stays as it was.
    """


def error_limits(medians: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """From the median and the standard deviation of the usual `log_errors`."""
    return medians + np.maximum(GROWN_DEVIATIONS * deviations, np.log(MIN_GROWTH))


class Comparison(NamedTuple):
    """m rows x beside their decoded rows r, in the frame's units."""

    products: np.ndarray  # (m, m): each x with each r
    squares: np.ndarray  # (m,): those of x
    decoded_squares: np.ndarray  # (m,)
    squares_from_zero: np.ndarray  # (m,): those of x, from X's own zero

    @classmethod
    def of(cls, quantizer: Quantizer, X: Matrix, rows: Rows) -> "Comparison":
        """Rows in sparse columns are never decoded in full."""
        frame = quantizer.cells.frame
        zero = frame.zero.clip(-MAX_LENGTH, MAX_LENGTH)
        if frame.columns is None:
            points = as_points(X, frame, quantizer.metric).clip(-MAX_LENGTH, MAX_LENGTH)
            decoded = quantizer.points(rows)
            lengths = map(row_lengths, (points, decoded, points - zero))
            return cls(points @ decoded.T, *map(np.square, lengths))

        points, squares = as_sparse_points(X, frame, quantizer.metric)
        used = np.union1d(points.indices, [0])
        tables = select_columns(points, used) @ quantizer.weights[:, used].T
        with_offsets = code_products(tables, rows.codes) + (points @ quantizer.intercept)[:, None]
        with_centroid = points @ quantizer.cells.centroids().T
        gains, scales = quantizer.coefficients(rows)
        offset_lengths, along = quantizer.moments(rows.codes, rows.cells)
        decoded_squares = gains * (gains * quantizer.cells.squares + 2 * scales * along)
        return cls(
            products=with_centroid * gains + with_offsets * scales,
            squares=squares,
            decoded_squares=decoded_squares + np.square(scales * offset_lengths),
            squares_from_zero=squares - 2 * (points @ zero) + zero @ zero,
        )

    def log_errors(self) -> np.ndarray:
        """The (m, 2) logs of the squared errors: alone, and over the rows' squared lengths."""
        errors = self.squares - 2 * self.products.diagonal() + self.decoded_squares
        errors = np.log(np.maximum(errors, ROUNDING_FLOOR * self.squares + 1e-300))
        return np.column_stack([errors, errors - np.log(self.squares_from_zero.clip(1e-300))])

    def recall(self, X: Matrix, metric: str, window: slice = slice(None)) -> float:
        """Among some consecutive rows. A row that ties with the last true neighbour counts."""
        keys = -self.products[window, window]
        if metric != "inner_product":
            keys += self.decoded_squares[window] / 2
        np.fill_diagonal(keys, np.inf)
        found = np.argsort(keys, kind="stable")[:, :N_NEIGHBORS]
        return float(hit_fractions(X[window], np.arange(len(keys)), found, metric).mean())


def hit_fractions(X: Matrix, queries: np.ndarray, found: np.ndarray, metric: str) -> np.ndarray:
    """For some rows of X, how much of their (n, k) found rows is among their k nearest others."""
    truth, _ = true_neighbors(X, queries, metric, found.shape[1])
    width = stored_width(X)
    true_distances, distances = (
        distances_to_listed(X[queries], rows, lambda numbers: widen(X[numbers]), metric, width)
        for rows in (truth, found)
    )
    limits = true_distances.max(axis=1, keepdims=True)
    return np.mean(distances <= limits + TIE_TOLERANCE * np.abs(limits), axis=1)


@serial_blas
def measure_baseline(quantizer: Quantizer, X: Matrix, rows: Rows) -> Baseline:
    """From shuffled rows. Training rows serve too, though they make it stricter."""
    n_rows = X.shape[0]
    comparison = Comparison.of(quantizer, X, rows)
    recalls = np.ones(len(WINDOWS))
    if n_rows > 2 * N_NEIGHBORS:
        for place, size in enumerate(np.minimum(WINDOWS, n_rows)):
            windows = row_blocks(n_rows - n_rows % size, size)
            recalls[place] = np.mean([comparison.recall(X, quantizer.metric, w) for w in windows])
    # For a normal distribution, these quantiles are one standard deviation apart.
    low, median = np.quantile(comparison.log_errors(), [0.16, 0.5], axis=0)
    return Baseline(error_limits(median, median - low), recalls)


@dataclass(frozen=True, eq=False)
class RecentRows:
    """The appends that are too few to judge yet, so that drift adds up over small ones."""

    batches: tuple[tuple[Any, Rows], ...] = ()

    def checked(self, model: Model, X: Matrix, rows: Rows) -> "RecentRows":
        """Refuse new rows that the model serves badly. Gives the rows that are still unjudged."""
        n_new = min(X.shape[0], WINDOWS[-1])
        chosen = np.arange(n_new) * X.shape[0] // n_new
        batches = (*self.batches, (X[chosen], rows.take(chosen)))
        n_rows = sum(len(part.codes) for _, part in batches)
        if n_rows < WINDOWS[0]:
            return RecentRows(batches)
        _check_decoder(model.n_decoder_rows, model.n_bits)
        if model.baseline is not None:
            all_X = _stacked([part for part, _ in batches])
            all_rows = Rows.join([part for _, part in batches])
            _check_recall(model.quantizer, model.baseline, all_X, all_rows, n_new)
        return RecentRows()


def _check_decoder(n_decoder_rows: int | None, n_bits: int) -> None:
    if n_decoder_rows is not None and n_decoder_rows < ROWS_PER_BIT * n_bits:
        raise DriftWarning(
            f"The decoder was fitted to the first {n_decoder_rows} rows. That is too few for "
            f"{n_bits} bits, so later rows would be found badly. Fit the index again, on at least "
            f"{ROWS_PER_BIT * n_bits:,} rows."
        )


@serial_blas
def _check_recall(
    quantizer: Quantizer, baseline: Baseline, X: Matrix, rows: Rows, n_new: int
) -> None:
    """Judge some rows, of which the last ``n_new`` are of this append."""
    comparison = Comparison.of(quantizer, X, rows)
    logs = comparison.log_errors()
    medians = np.median(logs, axis=0)
    has_grown = medians > baseline.error_limits
    # Sound rows are not to blame for earlier ones, so the new rows must be nearly as odd as all.
    has_grown &= np.median(logs[-n_new:], axis=0) > (medians + baseline.error_limits) / 2
    if not has_grown.any():
        return
    recall = comparison.recall(X, quantizer.metric)
    usual = np.interp(np.log(X.shape[0]), np.log(WINDOWS), baseline.recalls)
    if recall < MIN_KEPT_RECALL * usual:
        raise DriftWarning(
            f"These rows are unlike the training rows, and would be found badly: among "
            f"{X.shape[0]} of them the recall is {recall:.2f}, where {usual:.2f} is usual. Fit the "
            "index again, on rows of both kinds."
        )


def _stacked(parts: list[Any]) -> Matrix:
    """Dense or sparse blocks of rows as one, which is sparse if any of them is."""
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([as_canonical_csr(part) for part in parts], format="csr")
    return np.vstack([widen(part) for part in parts])
