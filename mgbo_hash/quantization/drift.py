"""Drift: rows that are unlike those that an index's model was fitted to.

The test is whether their coding error has grown, beside that of rows that the fit set aside. That
takes some tens of rows. Rows of the wrong length show at once, and get a more helpful message.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.checks import warn
from mgbo_hash._support.containers import widen
from mgbo_hash.features.rows import as_canonical_csr
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.errors import coding_errors
from mgbo_hash.quantization.fitting import is_on_sphere
from mgbo_hash.quantization.flat import Ranker
from mgbo_hash.quantization.foreign import ROWS_PER_BIT
from mgbo_hash.quantization.model import Batch, Encoded, Model, own_decoder

# Fewer rows than this say too little about their mean error.
MIN_ROWS = 32
# The test looks at this many of the latest rows, so that it soon notices a change.
WINDOW = 96
# It looks at one in this many rows of a large batch, which keeps its cost small.
STRIDE = 8
# The error may grow by this fraction of what the codes explain. Twice that costs a tenth of recall.
TOLERANCE = 0.3
# It must also have grown by this many standard errors, since every append is another test.
STANDARD_ERRORS = 4.5
# The error of training rows is too low, by the fraction OVERFITTING * n_bits / n_rows.
OVERFITTING = 2.0
# If that fraction is greater than this, the true error cannot be told.
MAX_OPTIMISM = 0.7
# Codes that explain next to nothing still get the tolerance of codes that explain this much.
MIN_EXPLAINED = 0.1
# A squared error of less than this fraction of the squared length is only rounding.
ROUNDING_FLOOR = 1e-26

# In a frame's units, the training rows reach about 1 from their centre. A row this near to zero
# loses its direction in the decoder's error.
SHORT_LENGTH = 1 / 8
# A row this far from the centre is clipped by the hasher.
FAR_LENGTH = 4.0
# Short or far rows are worth a warning if they are more than this fraction.
MAX_ODD_FRACTION = 0.25
# Even one row is worth a warning if it is off the sphere by this fraction of the radius.
FAR_OFF_SPHERE = 0.5


class DriftWarning(UserWarning):
    """Rows that are appended to an index are unlike those that its model was fitted to.

    They are indexed all the same, unless this warning is made an error.
    """


class Baseline(NamedTuple):
    """The `log_errors` of rows like the training rows. An index stores it as a dict."""

    usual: list[float]  # The mean of each of the two columns.
    deviations: list[float]  # Their standard deviations.
    n_rows: int
    tolerance: float  # By how much a mean may grow.


def log_errors(model: Model, X: Any, encoded: Encoded) -> np.ndarray:
    """The logs of the non-zero rows' squared errors: alone, and over their squared lengths.

    The result has a row for each of them, and those two columns.
    """
    errors, lengths = coding_errors(model, X, encoded)
    log_lengths = 2 * np.log(lengths.clip(1e-300, 1e300))
    absolute = 2 * np.log(errors.clip(1e-300, 1e300))
    absolute = np.maximum(absolute, log_lengths + np.log(ROUNDING_FLOOR))
    return np.column_stack([absolute, absolute - log_lengths])[lengths > 0]


def with_baseline(model: Model, sample: Batch, bits_per_training_row: float) -> Model:
    """The model with the baseline of a sample, unless too little is known for one.

    ``bits_per_training_row`` is 0 for a held-out sample. Otherwise it is the code length over the
    number of rows that the model was trained on.
    """
    optimism = OVERFITTING * bits_per_training_row
    if sample.X.shape[0] < MIN_ROWS or optimism > MAX_OPTIMISM:
        return model
    encoded = model.encode_chunk(sample)
    logs = log_errors(model, sample.X, encoded)
    if len(logs) < MIN_ROWS:
        return model

    # If codes explain the fraction e of the variance V, a row's own code misses it by V (1 - e),
    # and another row's code by V (1 + e). The ratio of the two gives e.
    shuffled = encoded.take(np.random.default_rng(0).permutation(len(encoded.codes)))
    mismatched_logs = log_errors(model, sample.X, shuffled)
    ratio = np.exp(min(logs[:, 0].mean() - mismatched_logs[:, 0].mean(), 0))
    explained = (1 - ratio) / (1 + ratio)
    baseline = Baseline(
        usual=(logs.mean(axis=0) + np.log((1 + optimism) / (1 - optimism))).tolist(),
        deviations=logs.std(axis=0).tolist(),
        n_rows=len(logs),
        tolerance=float(np.log1p(TOLERANCE * max(explained, MIN_EXPLAINED))),
    )
    return replace(model, baseline=baseline._asdict())


@dataclass(frozen=True, eq=False)
class RecentRows:
    """What an index remembers of its latest appends, so that drift adds up over small ones."""

    # The `log_errors` of the last `WINDOW` rows that were judged: one array, or none yet.
    logs: tuple[np.ndarray, ...] = ()
    # Small batches that have not been judged yet: their rows, and their codes.
    waiting: tuple[tuple[Any, Encoded], ...] = ()

    def checked(self, model: Model, X: Any, encoded: Encoded) -> "RecentRows":
        """Warn, at most once, if the model serves these new rows badly. Gives the new record."""
        if _warn_of_poor_decoder(model) or warn_of_odd_lengths(model, X, DriftWarning):
            return self
        if model.baseline is None:
            return self

        n_rows = X.shape[0]
        n_chosen = min(max(n_rows // STRIDE, MIN_ROWS), WINDOW, n_rows)
        chosen = np.arange(n_chosen) * n_rows // n_chosen
        waiting = (*self.waiting, (X[chosen], encoded.take(chosen)))
        if sum(rows.shape[0] for rows, _ in waiting) < MIN_ROWS:
            return RecentRows(self.logs, waiting)

        all_rows = _stacked([rows for rows, _ in waiting])
        all_codes = Encoded.join([codes for _, codes in waiting])
        new_logs = log_errors(model, all_rows, all_codes)
        logs = np.vstack([*self.logs, new_logs])[-WINDOW:]
        if len(new_logs):
            _warn_of_grown_errors(Baseline(**model.baseline), logs, n_chosen, model.metric)
        return RecentRows(logs=(logs,))


def _warn_of_grown_errors(baseline: Baseline, logs: np.ndarray, n_new: int, metric: str) -> None:
    """Judge the window's (m, 2) `log_errors`, of which the last ``n_new`` are of this append."""
    growth = logs.mean(axis=0) - baseline.usual
    standard_errors = np.multiply(baseline.deviations, (1 / len(logs) + 1 / baseline.n_rows) ** 0.5)
    has_grown = growth > np.maximum(baseline.tolerance, STANDARD_ERRORS * standard_errors)
    # Sound rows are not to blame for earlier ones. Where the warning is an error, they must get in.
    has_grown &= logs[-n_new:].mean(axis=0) - baseline.usual > growth / 4
    # Under inner product, longer rows may have larger errors, so only the relative ones are judged.
    judged = slice(None) if metric == "euclidean" else slice(1, None)
    if has_grown[judged].any():
        factor = np.exp(min(growth[judged].max(), np.log(np.finfo(float).max)))
        warn(
            f"These rows are unlike the training rows: their squared coding error is {factor:.3g} "
            "times as large, so they will be found badly. Fit the index again, on rows of both "
            "kinds.",
            DriftWarning,
        )


def warn_of_odd_lengths(model: Model, X: Any, category: type[Warning]) -> bool:
    """Warn if a flat index cannot decode rows of these lengths, and say whether it did."""
    message = _problem_with_lengths(model, X)
    if message is not None:
        warn(message, category)
    return message is not None


def _problem_with_lengths(model: Model, X: Any) -> str | None:
    """Short rows under cosine; far rows, if there is no sphere; or rows off the sphere."""
    if not isinstance(model.ranker, Ranker):
        return None
    decoder = model.ranker.decoder
    hasher_sees_lengths = own_decoder(model.hasher) is not None and not model.hasher.scaler_.cosine
    if not hasher_sees_lengths and (model.metric == "cosine" or decoder.radius is None):
        return None

    frame = decoder.frame
    rows = X[:: X.shape[0] // block_rows(X) + 1]
    if model.metric == "cosine":
        lengths = frame.distances(rows, frame.zero)
        if np.mean((lengths > 0) & (lengths < SHORT_LENGTH)) > MAX_ODD_FRACTION:
            return (
                "Many of these rows are far shorter than the hasher's longer training rows, so "
                "their codes lose their directions. Give the hasher metric='cosine' too."
            )
    elif decoder.radius is None:
        if np.mean(frame.distances(rows, np.zeros(model.width)) > FAR_LENGTH) > MAX_ODD_FRACTION:
            return (
                "Many of these rows lie far outside the hasher's training rows, so their "
                "distances will be wrong. Fit the index again, on rows like these."
            )
    elif is_on_sphere(frame.distances(rows, decoder.center), decoder.radius):
        return _problem_with_strays(decoder, X) if model.metric == "euclidean" else None
    else:
        return (
            "The hasher decodes all rows to one length, but these rows have others, so their "
            "distances will be wrong. Give the index metric='cosine', or fit it again, on rows "
            "like these and with a hasher that is not cosine."
        )
    return None


def _problem_with_strays(decoder: Decoder, X: Any) -> str | None:
    """A few rows that are far off the sphere escape a sample, yet come up in many searches."""
    radius = decoder.radius or 1.0

    def is_stray(block: slice) -> np.ndarray:
        radii = decoder.frame.distances(X[block], decoder.center)
        return np.abs(radii - radius) > FAR_OFF_SPHERE * radius

    strays = np.flatnonzero(
        np.concatenate(map_blocks(is_stray, row_blocks(X.shape[0], block_rows(X))))
    )
    if not len(strays):
        return None
    return (
        f"The hasher decodes all rows to one length, but {len(strays):,} of these rows, such as "
        f"row {strays[0]}, are zero or have a very different length. Their distances will be "
        "wrong. Remove those rows, search with rerank, or set n_cells."
    )


def _warn_of_poor_decoder(model: Model) -> bool:
    """Warn if the decoder was regressed on too few rows to serve others, and say whether it was."""
    n_rows = model.n_decoder_rows
    is_poor = n_rows is not None and n_rows < ROWS_PER_BIT * model.n_bits
    if is_poor:
        warn(
            f"The decoder was fitted to the first rows that were indexed, at most {n_rows}. That "
            f"is too few for {model.n_bits} bits, so later rows will be found badly. Call fit on "
            "thousands."
        )
    return is_poor


def _stacked(parts: list[Any]) -> Any:
    """Dense or sparse blocks of rows as one, which is sparse if any of them is."""
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([as_canonical_csr(part) for part in parts])
    return np.vstack([widen(part) for part in parts])
