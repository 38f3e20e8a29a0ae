"""What a `CompressedNeighbors` checks before it appends rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mgbo_hash._support.containers import widen
from mgbo_hash.features.rows import as_canonical_csr
from mgbo_hash.neighbors.coding import Coder, packed_codes
from mgbo_hash.quantization.checks import check_decoder_rows, check_lengths
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.drift import MIN_ROWS, WINDOW, DriftWarning, check_drift
from mgbo_hash.quantization.ranker import Ranker
from mgbo_hash.quantization.scores import SideData

# A frozen hasher is compared with its copy on this many of the new rows.
PROBE_ROWS = 16
# Drift is judged on at most one in this many rows of a batch, which keeps its cost small.
DRIFT_STRIDE = 8


class Recent(NamedTuple):
    """The error logs of the latest rows that were judged, and the small batches since then."""

    logs: np.ndarray = np.empty((0, 2))
    waiting: tuple[tuple[Any, np.ndarray, SideData], ...] = ()


def check_hasher_unchanged(index: Any, given: Any) -> None:
    """Refuse a frozen hasher that has been fitted again, whose codes now mean something else."""
    hasher, ranker, is_same = index.hasher_, index.ranker_, True
    if hasattr(index, "hasher_copy_"):
        rows = getattr(given, "iloc", given)[:PROBE_ROWS]
        is_same = np.array_equal(packed_codes(hasher, rows), packed_codes(index.hasher_copy_, rows))
    elif isinstance(decoder := getattr(hasher, "decoder_", None), Decoder) and not hasattr(
        index, "cells_"
    ):
        is_same = decoder.weights is ranker.weights or np.array_equal(
            decoder.weights, ranker.weights
        )
    if not is_same:
        raise ValueError("The frozen hasher was fitted again after this index: call fit.")


def check_new_rows(index: Any, coder: Coder, X: Any, codes: np.ndarray, side: SideData) -> Recent:
    """Warn, at most once, if the model serves these rows badly; and give the new record."""
    recent, ranker = getattr(index, "_recent_", None) or Recent(), coder.ranker
    if not check_decoder_rows(len(ranker.weights), index.n_decoder_rows_):
        return recent
    if isinstance(ranker, Ranker) and not check_lengths(
        coder.hasher, ranker.decoder, ranker.metric, X, DriftWarning
    ):
        return recent
    if not getattr(index, "baseline_", None):
        return recent
    count = int(np.clip(len(codes) // DRIFT_STRIDE, min(len(codes), MIN_ROWS), WINDOW))
    rows = np.linspace(0, len(codes) - 1, count).astype(np.intp)
    waiting = (
        *recent.waiting,
        (X[rows], codes[rows], {name: one[rows] for name, one in side.items()}),
    )
    if sum(len(part[1]) for part in waiting) < MIN_ROWS:
        return Recent(recent.logs, waiting)
    parts, all_codes, sides = zip(*waiting, strict=True)
    side = {name: np.concatenate([one[name] for one in sides]) for name in side}
    is_sparse = any(map(sparse.issparse, parts))
    X = (
        sparse.vstack([as_canonical_csr(one) for one in parts])
        if is_sparse
        else np.vstack([widen(one) for one in parts])
    )
    logs = np.vstack([recent.logs, coder.errors(X, np.vstack(all_codes), side)])[-WINDOW:]
    if len(logs):
        check_drift(index.baseline_, logs, lengths_matter=ranker.metric == "euclidean")
    return Recent(logs)
