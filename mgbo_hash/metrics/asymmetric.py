"""The fold protocol for codes that decode: float queries rank the decoded rows."""

from typing import Any

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash.codes.distances import queries_per_block
from mgbo_hash.metrics.counts import DistanceCounts
from mgbo_hash.metrics.folds import Fold, read_labels, read_weights
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.flat import Ranker
from mgbo_hash.quantization.scores import TILE_BITS, code_products, keys_of


def decoded_map(
    decoder: Decoder, metric: str, packed: np.ndarray, X: Any, y: Any, sample_weight: Any
) -> float:
    """The mean average precision of each row of X among the others' codes, with ties averaged."""
    n = len(packed)
    fold = Fold.choose(X, read_labels(y, n)[0], read_weights(sample_weight, n), metric)
    fold.check_tells_codes_apart()
    ranker = Ranker.fit(decoder, metric, packed)
    row_terms = ranker.row_terms(packed, ranker.side_of(packed))
    encoder = ranker.query_encoder()
    only_cell = encoder.probing(1, *ranker.cell_ranking(np.ones(1)), is_empty=np.zeros(1, bool))
    tiles = row_blocks(n, TILE_BITS // len(decoder.weights))

    def score(part: slice) -> list[float]:
        rows = fold.queries[part]
        queries = encoder.terms(encoder.points(X[rows]), only_cell)
        products = np.hstack([code_products(queries.tables, packed[tile]) for tile in tiles])
        keys = keys_of(
            products,
            row_terms,
            offsets=queries.offsets[:, None],
            weights=queries.weights,
            biases=queries.biases,
        )
        is_relevant = (fold.wanted[part] @ fold.members).toarray() > 0
        return [
            _average_precision(np.delete(own_keys, row), np.delete(hits, row))
            for row, own_keys, hits in zip(rows, keys, is_relevant, strict=True)
        ]

    scores = map_blocks(score, row_blocks(len(fold.queries), queries_per_block(n)))
    return float(np.average(np.concatenate(scores), weights=fold.weights))


def _average_precision(keys: np.ndarray, is_relevant: np.ndarray) -> float:
    values, hits = np.unique(keys[is_relevant], return_counts=True)
    ordered = np.sort(keys)
    # Bins take turns: the rows before a relevant key, and the rows that tie with it.
    edges = np.column_stack([ordered.searchsorted(values), ordered.searchsorted(values, "right")])
    items = np.diff(edges.ravel(), prepend=0).astype(float)
    relevant = np.column_stack([np.zeros(len(hits)), hits]).ravel()
    return float(DistanceCounts(items[None], relevant[None]).average_precision(None)[0])
