"""The model of a `CompressedNeighbors`: all that it learns, and the coding of rows under it."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import take_rows, widen
from mgbo_hash._support.progress import stage
from mgbo_hash.codes.packing import Codes, bytes_for
from mgbo_hash.features.rows import as_canonical_csr, polar_form
from mgbo_hash.neighbors.compressed.centroids import NOT_CODED, CodedCentroids, ProbeCurve
from mgbo_hash.neighbors.compressed.distance import Quantizer, Rows
from mgbo_hash.neighbors.compressed.lists import InvertedLists

# Rows that a hasher is given at a time.
CHUNK_ROWS = 16_384
# A row is not rescaled if it is within this fraction of the wanted length, as float16 leaves it.
LENGTH_TOLERANCE = 1e-3


class Batch(NamedTuple):
    """Rows, both as the index has checked them and as its hasher is to get them."""

    X: Any  # An array or a CSR matrix.
    for_hasher: Any  # The same, or else the user's table, since a hasher may want its column names.

    def take(self, rows: np.ndarray | slice) -> "Batch":
        """Some of the rows."""
        return Batch(self.X[rows], take_rows(self.for_hasher, rows))

    def at_length(self, length: float | None) -> "Batch":
        """The rows at one length, if that is given. Zero rows stay zero."""
        if length is None:
            return self
        lengths = lengths_of(self.X)
        is_off = (np.abs(lengths - length) > LENGTH_TOLERANCE * length) & (lengths > 0)
        if not is_off.any():
            return self
        factors = np.divide(length, lengths, out=np.ones(len(lengths)), where=is_off)
        X = sparse.diags_array(factors) @ widen(self.X)
        if not nw.dependencies.is_into_dataframe(self.for_hasher):
            return Batch(X, X)
        table = nw.from_native(self.for_hasher, eager_only=True)
        return Batch(X, nw.from_numpy(X, table.columns, backend=table.implementation).to_native())


class Baseline(NamedTuple):
    """How the model serves rows like its training rows."""

    error_limits: np.ndarray  # (2,): the median logs of errors above which errors have grown
    recalls: np.ndarray  # The recall in each of the `drift.WINDOWS`.


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted hasher, the quantizer that decodes its codes, and what was measured of them."""

    hasher: BaseEstimator
    quantizer: Quantizer
    codes_residuals: bool  # Otherwise there is one cell, and the hasher gets the rows themselves.
    probe_curve: ProbeCurve
    coded_centroids: CodedCentroids = NOT_CODED
    # Under cosine, the length at which the hasher gets the rows, so that short ones count in full.
    row_length: float | None = None
    # The rows that the decoder was regressed on, if the hasher has no decoder of its own.
    n_decoder_rows: int | None = None
    baseline: Baseline | None = None

    @property
    def metric(self) -> str:
        """The name of the metric."""
        return self.quantizer.metric

    @property
    def n_bits(self) -> int:
        """The length of a code."""
        return self.quantizer.weights.shape[0]

    @property
    def width(self) -> int:
        """The number of columns that rows are decoded in."""
        return self.quantizer.weights.shape[1]

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.quantizer.cells)

    def empty_lists(self) -> InvertedLists:
        """Lists for this model's rows."""
        return InvertedLists(self.n_cells, bytes_for(self.n_bits))

    def encode(self, batch: Batch, verbose: bool = False) -> Rows:
        """One or more rows, as an index keeps them."""
        chunks = row_blocks(batch.X.shape[0], CHUNK_ROWS)
        parts = []
        verbose = verbose or getattr(self.hasher, "verbose", False)
        with stage("indexing", verbose, len(chunks)) as tick:
            for chunk in chunks:
                parts.append(self._encode_chunk(batch.take(chunk)))
                tick()
        return Rows.join(parts)

    def _encode_chunk(self, batch: Batch) -> Rows:
        cells = self.quantizer.cells
        if self.codes_residuals:
            residuals, for_hasher = cells.split(batch.X)
        else:
            residuals = cells.residuals(batch.X)
            for_hasher = batch.at_length(self.row_length).for_hasher
        return self.quantizer.rows(packed_codes(self.hasher, for_hasher), residuals)

    def check_same_as(self, other: "Model") -> None:
        """Refuse a model under which codes mean something else."""
        if (self.n_bits, self.metric) != (other.n_bits, other.metric):
            raise ValueError(
                f"The indexes differ in metric or code length: {self.n_bits} bits under "
                f"{self.metric!r}, and {other.n_bits} bits under {other.metric!r}."
            )
        # A decoder is fitted to its hasher's codes, so equal ones mean the same hasher.
        if not _are_equal(self.quantizer, other.quantizer):
            raise ValueError(
                "The other index has another model, so its codes mean something else. Build each "
                "shard as copy.copy(index).clear().partial_fit(rows)."
            )


def packed_codes(hasher: BaseEstimator, X: Matrix) -> np.ndarray:
    """The hasher's codes of some rows."""
    return Codes.read(hasher.transform(X), "The output of the hasher's transform").packed


def lengths_of(X: Matrix) -> np.ndarray:
    """The Euclidean lengths of dense or sparse rows, in any unit."""
    rows = as_canonical_csr(X) if sparse.issparse(X) else X.astype(np.float64)
    return np.exp2(polar_form(rows)[1])


def _are_equal(first: Matrix, second: Matrix) -> bool:
    """Whether two dataclasses of arrays, or two arrays, hold the same values."""
    if not is_dataclass(first):
        return np.array_equal(first, second)
    names = [field.name for field in fields(first)]
    return all(_are_equal(getattr(first, name), getattr(second, name)) for name in names)
