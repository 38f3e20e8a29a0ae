"""Training the cells: k-means on a sample, and the number of probes that its neighbours need."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks, stack_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.features.nearest import kmeans, nearest_rows
from mgbo_hash.features.rows import polar_form
from mgbo_hash.features.sampling import block_rows, distinct_rows
from mgbo_hash.features.scaling import fit_scaler
from mgbo_hash.features.survey import SURVEY_ROWS
from mgbo_hash.quantization.cells import MAX_LENGTH, CellRanker, CoarseQuantizer, in_frame
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.exact import SINGLE_BITS, row_lengths, row_steps
from mgbo_hash.quantization.scores import SideData

# "auto" has a cell for this many training rows, and at most this many cells.
ROWS_PER_CELL, AUTO_CELLS = 10, 4096
# k-means sees this many rows for each cell, within bounds on the rows and on their values.
SAMPLE_PER_CELL, MIN_SAMPLE, SAMPLE_VALUES = 40, 65_536, 2**26
KMEANS_STEPS = 10
# It sees rows clipped to this many typical radii, so that no wild row drags a centroid away.
MAX_RADIUS = 8.0
# The automatic probes reach this fraction of held-out rows' nearest this many in the index. In a
# sample those are fewer, but never counted as under the least.
REACHED, N_NEIGHBORS, LEAST_NEIGHBORS = 0.993, 40, 6


def sample_size(n_cells: int | str, n_rows: int, width: int) -> int:
    """How many rows the cells and their hasher are trained on."""
    count = AUTO_CELLS if isinstance(n_cells, str) else n_cells
    wanted = min(max(SAMPLE_PER_CELL * count, MIN_SAMPLE), SAMPLE_VALUES // width)
    return min(n_rows, max(wanted, 2 * count))


def fit_coarse(
    X: Any, rows: np.ndarray, n_cells: int | str, metric: str, rng: np.random.Generator
) -> CoarseQuantizer:
    """At most ``n_cells`` centroids of these rows of X."""
    frame = _frame(X[np.sort(rng.permutation(rows)[:SURVEY_ROWS])], metric)
    points, order = _points(X, rows, frame, metric), rng.permutation(len(rows))
    lengths = np.maximum(row_lengths(points), 1e-30)[:, None]
    points /= lengths if metric == "inner_product" else np.maximum(lengths / MAX_RADIUS, 1)
    if isinstance(n_cells, str):
        n_cells = int(np.clip(len(rows) // ROWS_PER_CELL, 1, AUTO_CELLS))
    seeds = order[np.isin(order, distinct_rows(points, rng)[0])][:n_cells]
    centers, owners = kmeans(points, points[seeds], KMEANS_STEPS)
    centers = centers[np.bincount(owners, minlength=len(centers)) > 0].astype(np.float64)
    return _quantizer(frame, metric, centers, X[rows[np.sort(order[:SURVEY_ROWS])]])


def fit_mean_direction(sample: Any, decoder: Decoder) -> CellRanker:
    """The flat index under inner product, for a decoder of whole rows like these."""
    frame = _frame(decoder.frame.select(sample), "inner_product")
    frame = replace(decoder.frame, origin=frame.origin, exponent=frame.exponent)
    mean = polar_form(frame.enter(sample))[0].mean(axis=0, keepdims=True)
    coarse = _quantizer(frame, "inner_product", mean, sample)
    return CellRanker(coarse, decoder.weights, decoder.origin_intercept, codes_residuals=False)


def ranker_of_residuals(coarse: CoarseQuantizer, decoder: Decoder) -> CellRanker:
    """The model of cells, for a decoder of the residuals' directions."""
    parts = np.zeros((len(decoder.weights) + 1, coarse.frame.n_features))
    columns = slice(None) if decoder.frame.columns is None else decoder.frame.columns
    parts[:, columns] = np.vstack([decoder.weights, decoder.origin_intercept])
    return CellRanker(coarse, parts[:-1].astype(np.float32), parts[-1].copy(), codes_residuals=True)


def split_rows(coarse: CoarseQuantizer, X: Any, rows: np.ndarray) -> tuple[np.ndarray, SideData]:
    """`CoarseQuantizer.split` for any number of rows of X."""
    width = coarse.integers.shape[1]
    directions = np.empty((len(rows), width), np.float32)

    def split(block: slice) -> SideData:
        directions[block], side = coarse.split(X[rows[block]])
        return side

    sides = map_blocks(split, row_blocks(len(rows), block_rows(coarse.integers)))
    return directions, {name: np.concatenate([side[name] for side in sides]) for name in sides[0]}


def enough_probes(
    ranker: CellRanker, X: Any, held_out: np.ndarray, rows: np.ndarray, side: SideData
) -> int:
    """The probes that reach nearly all true neighbours of held-out rows, among rows of known cells.

    Training rows lie nearer to their centroids than later ones, hence the many neighbours.
    """
    coarse, k = ranker.coarse, max(round(N_NEIGHBORS * len(rows) / X.shape[0]), LEAST_NEIGHBORS)
    queries, points = (_points(X, one, coarse.frame, coarse.metric) for one in (held_out, rows))
    if coarse.metric == "inner_product":
        queries /= np.maximum(row_lengths(queries), 1e-30)[:, None]
        found = np.array([np.argpartition(points @ query, -k)[-k:] for query in queries])
    else:
        found = nearest_rows(queries, points, k)[0]
    remoteness = coarse.remoteness(coarse.products(queries.astype(float))[0], ranker.reach(side))
    ranks = np.take_along_axis(remoteness.argsort().argsort(), side["cells_"][found], axis=1)
    return int(np.quantile(ranks, REACHED, method="higher")) + 1


def _points(X: Any, rows: np.ndarray, frame: Frame, metric: str) -> np.ndarray:
    def work(block: slice) -> np.ndarray:
        return in_frame(X[rows[block]], frame, metric).clip(-MAX_LENGTH, MAX_LENGTH)

    return stack_blocks(
        work, (len(rows), len(frame.origin)), np.float32, block_rows(frame.origin[None])
    )


def _frame(sample: Any, metric: str) -> Frame:
    """Units in which the sample lies about 1 from its median; under inner product, from zero."""
    sample = widen(sample.toarray() if sparse.issparse(sample) else sample)
    if metric == "cosine":
        sample = polar_form(sample.astype(np.float64))[0]
    scaler = fit_scaler(
        sample, np.arange(len(sample)), "cosine" if metric == "inner_product" else "euclidean"
    )
    return Frame(scaler.center, int(scaler.exponents[0]), None, sample.shape[1])


def _quantizer(frame: Frame, metric: str, centers: np.ndarray, sample: Any) -> CoarseQuantizer:
    """Round the centres, and set the scale of the norms by a sample's residuals."""
    if metric == "inner_product":
        centers[~centers.any(axis=1), 0] = 1
        centers = polar_form(centers)[0]
    steps = np.maximum(row_steps(centers, SINGLE_BITS), 2.0**-60)
    rough = CoarseQuantizer(frame, metric, np.rint(centers / steps).astype(np.int16), steps, 1e-9)
    lengths = rough.lengths(split_rows(rough, sample, np.arange(sample.shape[0]))[1]["norms_"])
    return replace(rough, knee=max(float(np.quantile(lengths, 0.9)) / 3, 1e-9))
