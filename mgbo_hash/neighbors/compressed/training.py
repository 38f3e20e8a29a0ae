"""Fitting the model of a `CompressedNeighbors`."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from mgbo_hash._support.aliases import Matrix, MatrixLike
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import take_rows
from mgbo_hash._support.progress import stage
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.features.scaling import SURVEY_ROWS
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.reconstructive.decoder import Decoder
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing
from mgbo_hash.neighbors.compressed.cells import Cells, fit_cells, fit_frame, float32_points
from mgbo_hash.neighbors.compressed.centroids import (
    ProbeCurve,
    code_centroids,
    every_cell,
    measured_curve,
)
from mgbo_hash.neighbors.compressed.distance import Quantizer
from mgbo_hash.neighbors.compressed.drift import WINDOWS, measure_baseline
from mgbo_hash.neighbors.compressed.foreign import decoder_of, own_decoder
from mgbo_hash.neighbors.compressed.model import Batch, Model, lengths_of, packed_codes
from mgbo_hash.neighbors.compressed.pairs import stored_width

# n_cells="auto" gives a cell to this many training rows.
ROWS_PER_CELL = 10
# It stops at this many cells, whose centroids take as much memory as 100,000 rows' codes.
MAX_AUTO_CELLS = 4096
# k-means sees this many rows for each cell, as is usual for an inverted file.
SAMPLE_PER_CELL = 40
# The hasher learns from this many rows of the same sample, so there must be as many.
HASHER_ROWS = 65_536
# The sample is held in memory, so it has at most this many values.
MAX_SAMPLE_VALUES = 2**26
# Sparse rows of more columns than this make dense centroids and residuals too large.
MAX_SPARSE_COLUMNS = 8192
# A least-squares decoder is fitted to at most this many rows.
DECODER_ROWS = 32_768
# The form of a hasher's output, -1 or 0 for a bit that is off, is judged from this many rows.
FORM_ROWS = 64
# Cells are fitted without this fraction of the rows, which then judge them.
HELD_OUT_FRACTION = 0.05
# This many rows are enough to judge a model's recall and probes.
MAX_JUDGED_ROWS = 512
# A hasher codes rows well if their length is within this factor of what it has learned.
LENGTH_RATIO = 1.25


def fit_model(
    hasher: BaseEstimator,
    batch: Batch,
    y: MatrixLike | None,
    *,
    metric: str,
    n_cells: int | str | None,
    rng: np.random.Generator,
    verbose: bool,
) -> Model:
    """Fit the cells, an unfitted or frozen hasher, and its decoder."""
    if n_cells in (None, 1, "auto"):
        codes_residuals = isinstance(hasher, ReconstructiveHashing) and suits_cells(batch.X)
    else:
        _check_suits_cells(hasher, batch.X)
        codes_residuals = True
    if codes_residuals:
        return _fit_to_residuals(hasher, batch.X, y, metric, n_cells or 1, rng, verbose)
    return _fit_to_rows(hasher, batch, y, metric, rng)


def _fit_to_residuals(
    hasher: BaseEstimator,
    X: Matrix,
    y: MatrixLike | None,
    metric: str,
    n_cells: int | str,
    rng: np.random.Generator,
    verbose: bool,
) -> Model:
    """The hasher codes the directions of the residuals."""
    held_out, rows = _split_sample(X, n_cells, rng)
    with stage("cells", verbose):
        cells, curve = _fit_cells(X, rows, held_out, metric, n_cells, rng)
        rows = rows[random_rows(len(rows), HASHER_ROWS, rng)]
        residuals, directions = cells.split(X[rows])

    # The residual of a row that is alone in its cell is only the centroid's rounding error.
    has_direction = residuals.lengths > cells.steps[residuals.cells] * X.shape[1] ** 0.5 / 2
    if 2 * np.count_nonzero(has_direction) < len(rows) or np.count_nonzero(has_direction) < 2:
        # The hasher needs something to learn from, so it gets random directions for the others.
        noise = rng.standard_normal(directions[~has_direction].shape)
        directions[~has_direction] = unit_rows(noise)
        has_direction[:] = True
    directions = directions[has_direction]
    hasher.fit(directions, None if y is None else take_rows(y, rows[has_direction]))
    decoder, n_regressed = _fit_decoder(hasher, Batch(directions, directions), rng)
    del directions

    quantizer = quantizer_of_residuals(cells, decoder)
    coded = code_centroids(quantizer, partial(packed_codes, hasher))
    model = Model(hasher, quantizer, True, curve, coded, n_decoder_rows=n_regressed)
    judged = X[held_out if len(held_out) else rows]
    return _measured(model, Batch(judged, judged), rng)


def _fit_cells(
    X: Matrix,
    rows: np.ndarray,
    held_out: np.ndarray,
    metric: str,
    n_cells: int | str,
    rng: np.random.Generator,
) -> tuple[Cells, ProbeCurve]:
    """The cells of some rows of X, and the probes that its held-out rows need in them."""
    if isinstance(n_cells, str):
        n_cells = int(np.clip(len(rows) // ROWS_PER_CELL, 1, MAX_AUTO_CELLS))
    frame = fit_frame(X[rows[random_rows(len(rows), SURVEY_ROWS, rng)]], metric)
    points = float32_points(X, rows, frame, metric)
    cells, owners = fit_cells(points, frame, metric, n_cells, rng)
    if not len(held_out) or len(cells) == 1:
        return cells, every_cell(len(cells))
    queries = float32_points(X, held_out, frame, metric)
    return cells, measured_curve(cells, queries, points, owners)


def _fit_to_rows(
    hasher: BaseEstimator, batch: Batch, y: MatrixLike | None, metric: str, rng: np.random.Generator
) -> Model:
    """The hasher codes the rows themselves, in one cell around their mean."""
    judged = batch.take(random_rows(batch.X.shape[0], MAX_JUDGED_ROWS, rng))
    row_length = _common_length(hasher, judged.X) if metric == "cosine" else None
    if judged.at_length(row_length) is not judged:  # The rescaled rows are a copy, held in memory.
        rows = random_rows(batch.X.shape[0], MAX_SAMPLE_VALUES // stored_width(batch.X), rng)
        batch = batch.take(rows).at_length(row_length)
        y = None if y is None else take_rows(y, rows)
    hasher = private_copy(hasher.fit(batch.for_hasher, y))
    decoder, n_regressed = _fit_decoder(hasher, batch, rng)

    quantizer = quantizer_of_rows(decoder, metric, row_length or 1.0)
    model = Model(
        hasher,
        quantizer,
        codes_residuals=False,
        probe_curve=every_cell(1),
        row_length=row_length,
        n_decoder_rows=n_regressed,
    )
    return _measured(model, judged, rng)


def _measured(model: Model, sample: Batch, rng: np.random.Generator) -> Model:
    """The model with shifts that suit some typical rows, and with their baseline for drift."""
    sample = sample.take(rng.permutation(sample.X.shape[0]))
    model = replace(model, quantizer=model.quantizer.suited_to(model.encode(sample).codes))
    # A frozen hasher has learned from rows that are not here, so a few rows tell nothing of it.
    if is_frozen(model.hasher) and sample.X.shape[0] < WINDOWS[0]:
        return model
    baseline = measure_baseline(model.quantizer, sample.X, model.encode(sample))
    return replace(model, baseline=baseline)


def _common_length(hasher: BaseEstimator, X: Matrix) -> float:
    """The usual length of the rows, unless a fitted hasher has learned a very different one."""
    lengths = lengths_of(X)
    usual = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
    if getattr(hasher, "metric", None) == "cosine":
        return 1.0
    decoder = getattr(hasher, "decoder_", None)
    if not isinstance(decoder, Decoder):
        return usual
    mean = decoder.mean - decoder.frame.zero
    learned = decoder.radius or np.hypot(linalg.norm(mean), linalg.norm(decoder.weights))
    learned /= 2.0**decoder.frame.exponent
    return usual if 1 / LENGTH_RATIO < usual / learned < LENGTH_RATIO else float(learned)


def quantizer_of_residuals(cells: Cells, decoder: Decoder) -> Quantizer:
    """For a decoder of the residuals' directions."""
    columns = slice(None) if decoder.frame.columns is None else decoder.frame.columns
    weights = decoder.weights
    if decoder.frame.columns is not None:
        weights = np.zeros((len(weights), cells.frame.n_features), np.float32)
        weights[:, columns] = decoder.weights
    intercept = np.zeros(cells.frame.n_features)
    intercept[columns] = decoder.intercept + decoder.center - decoder.frame.zero
    return Quantizer.of(cells, weights, intercept)


def quantizer_of_rows(decoder: Decoder, metric: str, row_length: float) -> Quantizer:
    """One cell around the mean of a decoder of whole rows, which have this length under cosine."""
    frame = decoder.frame
    mean = decoder.mean
    from_mean = decoder.intercept + (decoder.center - mean)
    shift = round(np.log2(row_length))
    if metric == "inner_product":
        shift = -round(np.log2(np.hypot(linalg.norm(mean - frame.zero), 1)))
    if metric == "inner_product" or (metric == "cosine" and frame.columns is not None):
        mean = mean - frame.zero
        frame = replace(frame, origin=np.zeros(len(mean)))
    elif metric == "cosine":
        frame = replace(frame, origin=frame.origin.astype(np.float64) / row_length)

    # A length in the decoder's units is this long in the index's.
    ratio = 2.0**shift / row_length
    cells = Cells.of(replace(frame, exponent=frame.exponent + shift), metric, ratio * mean[None])
    centroid = cells.centroids()[0] / ratio
    gain = mean @ centroid / (centroid @ centroid) if metric == "inner_product" else 1.0
    return Quantizer.of(cells, decoder.weights, from_mean + (mean - gain * centroid))


def suits_cells(X: Matrix) -> bool:
    """Whether dense centroids of these rows are affordable."""
    return not sparse.issparse(X) or X.shape[1] <= MAX_SPARSE_COLUMNS


def _check_suits_cells(hasher: BaseEstimator, X: Matrix) -> None:
    if is_frozen(hasher):
        raise ValueError(
            "With cells the hasher is fitted to residuals, which a frozen one cannot be. Pass it "
            "unfrozen, or set n_cells=None. To reuse a fitted index's model, copy it and call "
            "clear()."
        )
    if not suits_cells(X):
        raise ValueError(
            f"Cells have dense centroids, which {X.shape[1]:,} sparse columns make too large. Set "
            f"n_cells=None, or reduce X to {MAX_SPARSE_COLUMNS:,} columns or fewer, as "
            "TruncatedSVD does."
        )


def _split_sample(
    X: Matrix, n_cells: int | str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted numbers of the held-out rows and of the training rows. Few rows all train."""
    count = MAX_AUTO_CELLS if isinstance(n_cells, str) else n_cells
    wanted = max(SAMPLE_PER_CELL * count, HASHER_ROWS)
    affordable = max(min(wanted, MAX_SAMPLE_VALUES // X.shape[1]), 2 * count)
    rows = rng.permutation(random_rows(X.shape[0], affordable, rng))
    n_held_out = int(np.clip(HELD_OUT_FRACTION * len(rows), WINDOWS[0], MAX_JUDGED_ROWS))
    if len(rows) < 5 * n_held_out:
        n_held_out = 0
    return np.sort(rows[:n_held_out]), np.sort(rows[n_held_out:])


def _fit_decoder(
    hasher: BaseEstimator, batch: Batch, rng: np.random.Generator
) -> tuple[Decoder, int | None]:
    """The hasher's own decoder; or else a regression, and the number of its rows."""
    decoder = own_decoder(hasher, batch.X)
    if decoder is not None:
        return decoder, None
    sample = batch.take(random_rows(batch.X.shape[0], DECODER_ROWS, rng))
    blocks = row_blocks(sample.X.shape[0])
    codes = np.concatenate([packed_codes(hasher, sample.take(one).for_hasher) for one in blocks])
    output = hasher.transform(sample.take(slice(FORM_ROWS)).for_hasher)
    decoder, is_regressed = decoder_of(hasher, sample.X, codes, output)
    return decoder, len(codes) if is_regressed else None


def is_frozen(hasher: BaseEstimator) -> bool:
    """Whether a fit leaves any part of the hasher as it is."""
    parts = [hasher, *hasher.get_params().values()]
    return any(isinstance(part, FrozenEstimator) for part in parts)


def private_copy(hasher: BaseEstimator) -> BaseEstimator:
    """The hasher, safe from its owner, who may fit again what is frozen in it."""
    if isinstance(hasher, FrozenEstimator) and isinstance(hasher.estimator, BaseHashing):
        return FrozenEstimator(copy.copy(hasher.estimator))  # Our fits change no array in place.
    return copy.deepcopy(hasher) if is_frozen(hasher) else hasher
