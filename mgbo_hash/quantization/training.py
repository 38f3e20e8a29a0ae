"""Fitting the model of a `CompressedNeighbors`, with cells or without."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.frozen import FrozenEstimator

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import take_rows
from mgbo_hash._support.progress import stage
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.quantization import clustering, drift
from mgbo_hash.quantization.cells import CellRanker, CoarseQuantizer
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.flat import Ranker
from mgbo_hash.quantization.foreign import decoder_of
from mgbo_hash.quantization.model import Batch, Model, own_decoder, packed_codes
from mgbo_hash.quantization.side import SideData

# A least-squares decoder is fitted to at most this many rows.
DECODER_ROWS = 32_768
# The form of a hasher's output, -1 or 0 for a bit that is off, is judged from this many rows.
FORM_ROWS = 64
# Cells are fitted without this fraction of the rows, which then judge them.
HELD_OUT_FRACTION = 0.05
# This many rows are enough to judge a model's errors and probes.
MAX_JUDGED_ROWS = 500
# Sparse rows of more columns than this make dense centroids and residuals too large.
MAX_SPARSE_COLUMNS = 8192
# A sample that is made dense holds about this many values at most.
SAMPLE_VALUES = 2**22


def fit_flat(hasher: Any, batch: Batch, y: Any, metric: str) -> Model:
    """The model of a flat index, in which the hasher codes whole rows."""
    rng = np.random.default_rng(0)
    n_rows = batch.X.shape[0]
    hasher = hasher.fit(batch.for_hasher, y)
    decoder_rows = random_rows(n_rows, DECODER_ROWS, rng)
    decoder, codes, n_regressed = _fit_decoder(hasher, batch, decoder_rows)

    sample_size = min(MAX_JUDGED_ROWS, SAMPLE_VALUES // decoder.weights.shape[1] + 8)
    sample = batch.take(random_rows(n_rows, sample_size, rng))
    ranker: Ranker | CellRanker
    if metric == "inner_product":
        ranker = clustering.fit_mean_direction(sample.X, decoder)
    else:
        ranker = Ranker.fit(decoder, metric, codes)
    model = Model(hasher, ranker, n_decoder_rows=n_regressed)

    n_trained = n_regressed or n_rows
    if _is_frozen(hasher):
        if own_decoder(hasher) is None:
            model = replace(model, hasher_copy=copy.deepcopy(hasher))
        if n_regressed is None:
            n_trained = len(getattr(hasher, "training_codes_", decoder_rows))
    if model.is_wide:  # A sample that can be made dense is then too small to judge errors by.
        sample = batch.take(random_rows(n_rows, MAX_JUDGED_ROWS, rng))
    return drift.with_baseline(model, sample, bits_per_training_row=model.n_bits / n_trained)


def fit_cells(
    hasher: Any,
    X: Any,
    y: Any,
    *,
    metric: str,
    n_cells: int | str,
    rng: np.random.Generator,
    verbose: bool,
) -> Model:
    """The model of an inverted file, in which the hasher codes the directions of the residuals."""
    _check_suits_cells(hasher, X)
    held_out, rows = _split_sample(X, n_cells, rng)
    with stage("cells", verbose):
        coarse = clustering.fit_coarse(X, rows, n_cells, metric, rng)
        directions, side = coarse.split(X, rows)

    has_direction = _has_direction(coarse, side)
    if 2 * np.count_nonzero(has_direction) < len(rows):
        # The hasher needs something to learn from, so it gets random directions for the others.
        noise = rng.standard_normal(directions[~has_direction].shape)
        directions[~has_direction] = unit_rows(noise)
        has_direction[:] = True
    directions = directions[has_direction]
    hasher.fit(directions, None if y is None else take_rows(y, rows[has_direction]))
    decoder_rows = random_rows(len(directions), DECODER_ROWS, rng)
    decoder, _, n_regressed = _fit_decoder(hasher, Batch(directions, directions), decoder_rows)
    del directions

    ranker = clustering.ranker_of_residuals(coarse, decoder)
    curve = np.array([[1.0], [coarse.n_cells]])  # With no rows to judge by, all cells are probed.
    if len(held_out):
        curve = clustering.probe_curve(ranker, X, held_out, rows, side)
    model = Model(hasher, ranker, probe_curve=curve, n_decoder_rows=n_regressed)
    return drift.with_baseline(model, Batch(X, X).take(held_out), bits_per_training_row=0)


def suits_cells(X: Any) -> bool:
    """Whether dense centroids of these rows are affordable."""
    return not sparse.issparse(X) or X.shape[1] <= MAX_SPARSE_COLUMNS


def _check_suits_cells(hasher: Any, X: Any) -> None:
    if _is_frozen(hasher):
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
    X: Any, n_cells: int | str, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted numbers of the held-out rows and of the training rows. Few rows all train."""
    size = clustering.sample_size(n_cells, *X.shape)
    rows = rng.permutation(random_rows(X.shape[0], size, rng))
    n_held_out = int(np.clip(HELD_OUT_FRACTION * len(rows), 2 * drift.MIN_ROWS, MAX_JUDGED_ROWS))
    if len(rows) < 5 * n_held_out:
        n_held_out = 0
    return np.sort(rows[:n_held_out]), np.sort(rows[n_held_out:])


def _has_direction(coarse: CoarseQuantizer, side: SideData) -> np.ndarray:
    """The residual of a row that is alone in its cell is only the centroid's rounding error."""
    width = coarse.integers.shape[1]
    rounding_errors = coarse.steps[side["cells"], 0] * width**0.5 / 2
    return coarse.lengths(side["norms"]) > rounding_errors


def _fit_decoder(
    hasher: Any, batch: Batch, rows: np.ndarray
) -> tuple[Decoder, np.ndarray, int | None]:
    """The decoder, the codes of these rows, and their number if the decoder is a regression."""
    parts = (take_rows(batch.for_hasher, rows[block]) for block in row_blocks(len(rows)))
    codes = np.concatenate([packed_codes(hasher, part) for part in parts])
    output = hasher.transform(take_rows(batch.for_hasher, slice(FORM_ROWS)))
    decoder, is_regressed = decoder_of(hasher, batch.X, rows, codes, output)
    return decoder, codes, len(rows) if is_regressed else None


def _is_frozen(hasher: Any) -> bool:
    parts = [hasher, *hasher.get_params().values()]
    return any(isinstance(part, FrozenEstimator) for part in parts)
