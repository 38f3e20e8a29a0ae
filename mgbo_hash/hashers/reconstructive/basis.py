"""The few vectors that span all decoded rows around one centre.

Sparse rows may use a million columns, and a decoded row has a value in every one. With the basis,
the lengths and products of decoded rows are found without decoding them in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import row_blocks, sum_blocks
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.exact import on_exact_grid, row_lengths

# Up to this many columns, decoding a row in full takes only some microseconds.
MAX_NARROW_COLUMNS = 4096


class Basis(NamedTuple):
    """A code b decodes to ``gain * anchor + scale * (b @ weights + intercept)``."""

    weights: np.ndarray  # float32 (n_bits, d), whose products with codes are exact
    intercept: np.ndarray  # (d,)
    anchor: np.ndarray  # (d,)

    @property
    def is_wide(self) -> bool:
        """Whether it has so many columns that rows are best not decoded in full."""
        return self.weights.shape[1] > max(MAX_NARROW_COLUMNS, len(self.weights) + 2)

    def offsets(self, codes: np.ndarray) -> np.ndarray:
        """The float64 (m, d) ``b @ weights + intercept`` of m packed codes."""
        return float_bits(codes, len(self.weights)) @ self.weights + self.intercept

    def moments(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) lengths of the offsets of m packed codes, and their products with the anchor."""
        offsets = self.offsets(codes)
        return row_lengths(offsets), np.einsum("ij,j->i", offsets, self.anchor)

    def in_columns(self, columns: np.ndarray | slice) -> "Basis":
        """The basis of some columns of the decoded rows."""
        return Basis(self.weights[:, columns], self.intercept[columns], self.anchor[columns])

    @serial_blas
    def narrowed(self) -> "Basis":
        """A basis that is not wide, and whose rows have the same lengths and products.

        Those depend only on the Gram matrix G of the n_bits + 2 vectors. So the rows of any square
        matrix R with ``R @ R.T = G`` can stand in for the vectors.
        """
        if not self.is_wide:
            return self

        def gram_of(columns: slice) -> tuple[np.ndarray]:
            vectors = np.vstack(self.in_columns(columns), dtype=np.float64)
            return (vectors @ vectors.T,)

        (gram,) = sum_blocks(gram_of, row_blocks(self.weights.shape[1]))
        # The vectors' lengths may be far apart, so the factor is found for unit vectors.
        lengths = np.sqrt(gram.diagonal()).clip(1e-150)
        values, vectors = linalg.eigh(gram / np.outer(lengths, lengths))
        factor = lengths[:, None] * vectors * np.sqrt(values.clip(0))
        return Basis(on_exact_grid(factor[:-2]), intercept=factor[-2], anchor=factor[-1])
