"""Training the cells: k-means on a sample, and the number of probes that its neighbours need."""

from dataclasses import replace
from typing import Any

import numpy as np

from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash._support.containers import as_dense, widen
from mgbo_hash.features.nearest import kmeans, largest_products, nearest_rows
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import block_rows, distinct_rows
from mgbo_hash.features.scaling import fit_scaler
from mgbo_hash.features.survey import SURVEY_ROWS, Geometry
from mgbo_hash.quantization import probes
from mgbo_hash.quantization.cells import CellRanker, CoarseQuantizer
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.exact import SINGLE_BITS, row_lengths, row_steps
from mgbo_hash.quantization.metrics import METRICS
from mgbo_hash.quantization.queries import MAX_LENGTH
from mgbo_hash.quantization.side import SideData

# n_cells="auto" gives a cell to this many training rows.
ROWS_PER_CELL = 10
# It stops at this many cells, whose centroids take as much memory as 100,000 rows' codes.
MAX_AUTO_CELLS = 4096
# k-means sees this many rows for each cell, as is usual for an inverted file.
SAMPLE_PER_CELL = 40
# The hasher learns from the same sample, and wants at least this many rows.
MIN_SAMPLE = 65_536
# The sample is held in memory, so it has at most this many values.
MAX_SAMPLE_VALUES = 2**26
KMEANS_STEPS = 10
# k-means sees rows clipped to this many typical radii, so that no wild row drags a centroid away.
MAX_RADIUS = 8.0


def sample_size(n_cells: int | str, n_rows: int, width: int) -> int:
    """How many rows the cells and their hasher are trained on."""
    count = MAX_AUTO_CELLS if isinstance(n_cells, str) else n_cells
    wanted = max(SAMPLE_PER_CELL * count, MIN_SAMPLE)
    affordable = max(min(wanted, MAX_SAMPLE_VALUES // width), 2 * count)
    return min(n_rows, affordable)


def fit_coarse(
    X: Any, rows: np.ndarray, n_cells: int | str, metric: str, rng: np.random.Generator
) -> CoarseQuantizer:
    """At most ``n_cells`` k-means centroids of these rows of X."""
    frame = _fit_frame(X[np.sort(rng.permutation(rows)[:SURVEY_ROWS])], metric)
    points = _points(X, rows, frame, metric)
    lengths = np.maximum(row_lengths(points), 1e-30)[:, None]
    if metric == "inner_product":
        points /= lengths
    else:
        points /= np.maximum(lengths / MAX_RADIUS, 1)
    if isinstance(n_cells, str):
        n_cells = int(np.clip(len(rows) // ROWS_PER_CELL, 1, MAX_AUTO_CELLS))

    order = rng.permutation(len(rows))
    is_distinct = np.isin(order, distinct_rows(points, rng)[0])
    seeds = order[is_distinct][:n_cells]
    centers, owners = kmeans(points, points[seeds], KMEANS_STEPS)
    is_used = np.bincount(owners, minlength=len(centers)) > 0
    sample = X[rows[np.sort(order[:SURVEY_ROWS])]]
    return _quantizer(frame, metric, centers[is_used].astype(np.float64), sample)


def fit_mean_direction(sample: Any, decoder: Decoder) -> CellRanker:
    """The flat index under inner product, for a decoder of whole rows like these."""
    units = _fit_frame(decoder.frame.select(sample), "inner_product")
    frame = replace(decoder.frame, origin=units.origin, exponent=units.exponent)
    mean = unit_rows(frame.enter(sample)).mean(axis=0, keepdims=True)
    coarse = _quantizer(frame, "inner_product", mean, sample)
    return CellRanker(coarse, decoder.weights, decoder.origin_intercept, codes_residuals=False)


def ranker_of_residuals(coarse: CoarseQuantizer, decoder: Decoder) -> CellRanker:
    """The model of cells, for a decoder of the residuals' directions."""
    columns = slice(None) if decoder.frame.columns is None else decoder.frame.columns
    weights = np.zeros((len(decoder.weights), coarse.frame.n_features), np.float32)
    weights[:, columns] = decoder.weights
    intercept = np.zeros(coarse.frame.n_features)
    intercept[columns] = decoder.origin_intercept
    return CellRanker(coarse, weights, intercept, codes_residuals=True)


def probe_curve(
    ranker: CellRanker, X: Any, held_out: np.ndarray, rows: np.ndarray, side: SideData
) -> probes.ProbeCurve:
    """The probes that X's held-out rows need for their true neighbours among ``rows``.

    ``side`` has the cells of ``rows``.
    """
    coarse = ranker.coarse
    k = min(probes.MAX_NEIGHBORS, len(rows) // 2)
    queries = _points(X, held_out, coarse.frame, coarse.metric)
    points = _points(X, rows, coarse.frame, coarse.metric)
    if coarse.metric == "inner_product":
        queries = unit_rows(queries)
        neighbors, _ = largest_products(queries, points, k)
    else:
        neighbors, _ = nearest_rows(queries, points, k)

    cell_ranks = coarse.remoteness(queries.astype(float), ranker.reach(side)).argsort().argsort()
    neighbor_ranks = np.take_along_axis(cell_ranks, side["cells"][neighbors], axis=1)
    return probes.measured_curve(neighbor_ranks, len(rows), coarse.n_cells)


def _points(X: Any, rows: np.ndarray, frame: Frame, metric: str) -> np.ndarray:
    """These rows of X as float32 `Metric.points`."""

    def convert(block: slice) -> np.ndarray:
        return METRICS[metric].points(frame, X[rows[block]]).clip(-MAX_LENGTH, MAX_LENGTH)

    shape = (len(rows), len(frame.origin))
    return stack_blocks(convert, shape, np.float32, block_rows(frame.origin[None]))


def _fit_frame(sample: Any, metric: str) -> Frame:
    """Units in which the sample lies about 1 from its median; under inner product, from zero."""
    sample = widen(as_dense(sample))
    if metric == "cosine":
        sample = unit_rows(sample.astype(np.float64))
    geometry: Geometry = "cosine" if metric == "inner_product" else "euclidean"
    scaler = fit_scaler(sample, np.arange(len(sample)), geometry)
    return Frame(scaler.center, int(scaler.exponents[0]), columns=None, n_features=sample.shape[1])


def _quantizer(frame: Frame, metric: str, centers: np.ndarray, sample: Any) -> CoarseQuantizer:
    """Round the (n_cells, d) centres, and set the scale of the norms by a sample's residuals."""
    if metric == "inner_product":
        centers[~centers.any(axis=1), 0] = 1
        centers = unit_rows(centers)
    steps = np.maximum(row_steps(centers, SINGLE_BITS), 2.0**-60)
    integers = np.rint(centers / steps).astype(np.int16)
    draft = CoarseQuantizer(frame, metric, integers, steps, knee=1e-9)
    _, side = draft.split(sample, np.arange(sample.shape[0]))
    long_residual = float(np.quantile(draft.lengths(side["norms"]), 0.9))
    return replace(draft, knee=max(long_residual / 3, draft.knee))
