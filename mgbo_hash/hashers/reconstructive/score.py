"""The fold protocol for codes that decode: float queries rank the decoded rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.aliases import Matrix, MatrixLike
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.codes.distances import queries_per_block
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.rows import unit_rows
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.hashers.reconstructive.decoder import Decoder
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.folds import Fold, read_labels, read_weights


def decoded_map(
    decoder: Decoder,
    metric: str,
    packed: np.ndarray,
    X: Matrix,
    y: MatrixLike | None,
    sample_weight: ArrayLike | None,
) -> float:
    """The mean average precision of each row of X among the others' codes, with ties averaged."""
    n = len(packed)
    fold = Fold.choose(X, read_labels(y, n)[0], read_weights(sample_weight, n), metric)
    fold.check_tells_codes_apart()
    # Equal codes must tie, so each is scored once.
    codes, places = np.unique(packed, axis=0, return_inverse=True)
    keys_of = _ranking(decoder, codes, metric)

    def score(part: slice) -> list[float]:
        rows = fold.queries[part]
        keys = keys_of(X[rows])[:, places.ravel()]
        is_relevant = (fold.wanted[part] @ fold.members).toarray() > 0
        return [
            _average_precision(np.delete(own_keys, row), np.delete(hits, row))
            for row, own_keys, hits in zip(rows, keys, is_relevant, strict=True)
        ]

    block_size = min(queries_per_block(n), block_rows(decoder.weights))
    scores = map_blocks(score, row_blocks(len(fold.queries), block_size))
    return float(np.average(np.concatenate(scores), weights=fold.weights))


def _ranking(decoder: Decoder, codes: np.ndarray, metric: str) -> Callable[[Any], np.ndarray]:
    """From n queries to (n, m) keys, which sort m packed codes as their decoded rows' distances do.

    A row is ``center + scale * offset``. Under cosine, that centre is measured from zero.
    """
    is_cosine = metric == "cosine"
    center = decoder.center - decoder.frame.zero
    narrow = decoder.basis._replace(center=center).narrowed()
    blocks = row_blocks(len(codes), block_rows(narrow.weights))
    lengths, with_center = np.hstack([narrow.moments(codes[block]) for block in blocks])
    scales = decoder.scales(lengths)
    squares = np.square(scales * lengths)
    row_norms = np.sqrt(np.maximum(center @ center + 2 * scales * with_center + squares, 1e-60))

    def keys_of(X: Matrix) -> np.ndarray:
        if is_cosine:
            queries = unit_rows(decoder.frame.select(widen(X)).astype(np.float64))
        else:
            queries = decoder.frame.enter(widen(X)) - decoder.center
        tables = queries @ decoder.weights.T
        products = np.hstack([tables @ float_bits(codes[one], tables.shape[1]).T for one in blocks])
        products = scales * (products + (queries @ decoder.intercept)[:, None])
        if is_cosine:
            return -(products + (queries @ center)[:, None]) / row_norms
        return squares / 2 - products

    return keys_of


def _average_precision(keys: np.ndarray, is_relevant: np.ndarray) -> float:
    values, hits = np.unique(keys[is_relevant], return_counts=True)
    ordered = np.sort(keys)
    # Bins take turns: the rows before a relevant key, and the rows that tie with it.
    edges = np.column_stack([ordered.searchsorted(values), ordered.searchsorted(values, "right")])
    items = np.diff(edges.ravel(), prepend=0).astype(float)
    relevant = np.column_stack([np.zeros(len(hits)), hits]).ravel()
    return float(DistanceCounts(items[None], relevant[None]).average_precision(None)[0])
