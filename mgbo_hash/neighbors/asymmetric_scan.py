"""Asymmetric distance computation: real-valued queries score codes without decoding them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mgbo_hash._support.backend import Kernels
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import widen
from mgbo_hash.neighbors.best import Best
from mgbo_hash.neighbors.driver import Scan
from mgbo_hash.quantization.ranker import TILE_BITS, Queries, Ranker, keys_of

# Rows whose terms are worked out at a time.
STRETCH_ROWS = 2**16
# A block has at most this many queries, and fewer if they would hold more than this many values.
MAX_QUERIES, BLOCK_VALUES = 256, 2**21

KERNELS = Kernels("mgbo_hash.neighbors.kernels.asymmetric")


@dataclass(frozen=True)
class AsymmetricScanner:
    """The `driver.Scanner` of packed codes (n, n_bytes) and their quantized norms (n,)."""

    ranker: Ranker
    codes: np.ndarray
    norms: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, codes=self.codes.take(rows, 0), norms=self.norms[rows])

    def plan(self, n_queries: int) -> int:
        KERNELS.for_job((n_queries + 20) * self.codes.size * 1e-10)  # Unpacking costs 20 queries.
        return min(MAX_QUERIES, BLOCK_VALUES // self.ranker.decoder.weights.shape[1])

    def scan_for(self, queries: Any) -> Scan:
        terms, kernels = self.ranker.queries(widen(queries)), KERNELS.for_job(0)
        step = kernels.scanner(terms) if kernels else partial(scan, terms)

        def scan_part(part: slice, best: Best) -> None:
            for start in range(part.start, part.stop, STRETCH_ROWS):
                rows = slice(start, min(start + STRETCH_ROWS, part.stop))
                codes = self.codes[rows]
                step(codes, *self.ranker.row_terms(codes, self.norms[rows]), start, best)

        return scan_part


def scan(
    queries: Queries,
    codes: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    first_row: int,
    best: Best,
) -> None:
    """Offer consecutive rows to ``best``, given their codes (m, n_bytes) and terms (m,)."""
    for tile in row_blocks(
        len(codes), max(TILE_BITS // max(queries.tables.shape), best.keys.shape[1])
    ):
        keys = keys_of(queries, codes[tile], scales[tile], shifts[tile])
        best.admit(keys, np.arange(first_row + tile.start, first_row + tile.stop))
