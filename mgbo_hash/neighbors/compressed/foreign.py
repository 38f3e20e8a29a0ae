"""A decoder for any fitted hasher: its own if it has one, and else by least squares."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.containers import as_dense
from mgbo_hash.codes.packing import Codes, pack_codes, unpack_codes
from mgbo_hash.features.exact import on_exact_grid
from mgbo_hash.features.frame import Frame
from mgbo_hash.features.scaling import scale, survey
from mgbo_hash.hashers.reconstructive.decoder import Decoder, least_squares
from mgbo_hash.neighbors.compressed.drift import ROWS_PER_BIT
from mgbo_hash.neighbors.compressed.model import LENGTH_TOLERANCE, lengths_of

# An `inverse_transform` is tried on this many more codes than it takes to fix an affine map.
SPARE_PROBES = 32
# It is affine if that map explains their decoded rows, but for this fraction of their spread.
AFFINE_TOLERANCE = 1e-3
# Whether it decodes at all is judged on this many rows.
VALIDATION_ROWS = 256


def own_decoder(hasher: BaseEstimator, X: Matrix) -> Decoder | None:
    """The decoder of a `ReconstructiveHashing`, frozen or not, if it serves rows like these."""
    decoder = getattr(hasher, "decoder_", None)
    if not isinstance(decoder, Decoder):
        return None
    # A cosine hasher decodes to unit length, which is of no use for rows of other lengths.
    length = np.median(lengths_of(X[:VALIDATION_ROWS]))
    return None if hasher.scaler_.cosine and abs(length - 1) > LENGTH_TOLERANCE else decoder


@serial_blas
def decoder_of(
    hasher: BaseEstimator, X: Matrix, packed: np.ndarray, output: Any
) -> tuple[Decoder, bool]:
    """The decoder of any other hasher, and whether it is a regression on these rows.

    ``packed`` has the codes of X; ``output``, some as ``transform`` gives them.
    """
    rng = np.random.default_rng(0)
    n_bits = Codes.read(output, "The output of the hasher's transform").max_bits
    scaled = scale(survey(X, "euclidean", rng), None, rng)
    frame = Frame.of(scaled.scaler, X.shape[1])
    rows = scaled.take(np.arange(len(scaled)))
    bits = unpack_codes(packed, n_bits)
    if hasattr(hasher, "inverse_transform") and not hasattr(hasher, "decoder_"):
        affine = _probe(hasher, np.asarray(output), n_bits, frame, rng)
        some = slice(VALIDATION_ROWS)
        if affine is not None and not _is_worse_than_the_mean(affine, rows[some], packed[some]):
            return affine, False
    ridge = max(n_bits - len(scaled) / ROWS_PER_BIT, 0)
    fit = least_squares(rows, bits, np.ones(len(scaled), np.float32), ridge)
    return _affine(frame, fit.weights, fit.intercept, fit.target_mean), True


def _is_worse_than_the_mean(decoder: Decoder, rows: Matrix, packed: np.ndarray) -> bool:
    """As when a pipeline's last step has no real inverse. A few rows cannot tell."""
    rows = as_dense(rows)
    error = np.square(rows - decoder.basis.offsets(packed) - decoder.center).mean()
    return len(rows) > SPARE_PROBES and error > rows.var(axis=0).mean()


def _affine(frame: Frame, weights: np.ndarray, intercept: np.ndarray, mean: np.ndarray) -> Decoder:
    return Decoder(frame, on_exact_grid(weights), intercept - mean, center=mean, radius=None)


def _probe(
    hasher: BaseEstimator, output: np.ndarray, n_bits: int, frame: Frame, rng: np.random.Generator
) -> Decoder | None:
    """The hasher's ``inverse_transform`` as a decoder, or None if it is none, or not affine."""
    bits = rng.choice([-1.0, 1.0], (2 * n_bits + SPARE_PROBES, n_bits))
    if output.dtype == np.uint8:
        probes = pack_codes(bits)
    elif (output == 0).any():
        probes = (bits > 0).astype(output.dtype)
    else:
        probes = bits.astype(output.dtype)
    try:
        decoded = hasher.inverse_transform(probes)
    except ValueError:
        return None
    decoded = decoded if sparse.issparse(decoded) else np.asarray(decoded)
    # A FunctionTransformer that was given no inverse hands back what it gets.
    if decoded.shape != (len(bits), frame.n_features) or np.array_equal(decoded, probes):
        return None
    rows = frame.enter(decoded)
    design = np.column_stack([bits, np.ones(len(bits))])
    solution = np.linalg.lstsq(design, rows)[0]
    if np.std(design @ solution - rows) > AFFINE_TOLERANCE * np.std(rows - solution[-1]):
        return None
    return _affine(frame, solution[:-1], solution[-1], solution[-1])
