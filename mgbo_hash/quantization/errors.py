"""Coding errors: how far rows are from what their codes decode to."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.features.rows import as_canonical_csr, select_columns, unit_rows
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.quantization.exact import row_lengths
from mgbo_hash.quantization.metrics import METRICS
from mgbo_hash.quantization.model import Encoded, Model

# Wide sparse rows are decoded this many at a time, each in the columns that any of them uses.
SPARSE_BLOCK_ROWS = 16


def coding_errors(model: Model, X: Any, encoded: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """For m rows and their codes, the (m,) distances to the decoded rows, and to zero."""
    X = widen(X)
    is_wide_and_sparse = model.is_wide and sparse.issparse(X)
    block_size = SPARSE_BLOCK_ROWS if is_wide_and_sparse else block_rows(model.ranker.weights)
    distances = METRICS["euclidean"].distances
    errors = np.empty(X.shape[0])
    lengths = np.empty(X.shape[0])
    for block in row_blocks(X.shape[0], block_size):
        if is_wide_and_sparse:
            rows, decoded = _in_used_columns(model, X[block], encoded.take(block))
        else:
            rows = X[block]
            decoded = model.decode(encoded.take(block))
        if model.metric == "cosine":
            rows = unit_rows(rows.astype(np.float64))
            decoded = unit_rows(decoded)
        zero = sparse.csr_array(rows.shape) if sparse.issparse(rows) else np.zeros(rows.shape)
        errors[block] = distances(rows, decoded)
        lengths[block] = distances(rows, zero)
    return errors, lengths


def _in_used_columns(model: Model, X: Any, encoded: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """Sparse rows and their decoded rows, as narrow arrays with the same lengths and distances.

    They have the columns in which a row or the frame's origin is not zero. One more column stands
    for all the others: there a row is zero, and a decoded row has the length of its remainder.
    """
    ranker = model.ranker
    frame = ranker.frame
    X = as_canonical_csr(X)
    frame_columns = np.arange(model.width) if frame.columns is None else frame.columns
    used = np.union1d(X.indices, frame_columns[frame.origin != 0])
    if not len(used):
        used = frame_columns[:1]
    places = frame_columns.searchsorted(used).clip(max=model.width - 1)
    is_in_frame = frame_columns[places] == used
    places = places[is_in_frame]

    gains, scales = ranker.gains_and_scales(encoded.codes, encoded.side)
    in_used = ranker.basis.in_columns(places).rows(encoded.codes, gains, scales)
    full_lengths = row_lengths(ranker.narrow_basis.rows(encoded.codes, gains, scales))
    remainders = np.sqrt(np.maximum(full_lengths**2 - row_lengths(in_used) ** 2, 0))

    decoded = np.zeros((X.shape[0], len(used)))
    decoded[:, is_in_frame] = np.ldexp(in_used, -frame.exponent) + frame.origin[places]
    decoded = np.column_stack([decoded, np.ldexp(remainders, -frame.exponent)])
    rows = np.column_stack([select_columns(X, used).toarray(), np.zeros(X.shape[0])])
    return rows, decoded
