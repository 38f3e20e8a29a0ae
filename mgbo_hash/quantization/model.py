"""The model of a `CompressedNeighbors`: all that it learns, and the coding of rows under it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import drop_fields
from scipy import sparse

from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.containers import take_rows
from mgbo_hash._support.progress import stage
from mgbo_hash.codes.packing import Codes
from mgbo_hash.features.sampling import MAX_BLOCK_ROWS, block_rows
from mgbo_hash.quantization import probes
from mgbo_hash.quantization.cells import CellRanker
from mgbo_hash.quantization.centroids import with_coded_centroids
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.flat import Ranker
from mgbo_hash.quantization.queries import QueryEncoder
from mgbo_hash.quantization.scores import RowTerms
from mgbo_hash.quantization.side import SideData, side_data

# Rows that a hasher is given at a time.
CHUNK_ROWS = 16_384
# Two hashers count as the same if they give the same codes to this many rows.
PROBE_ROWS = 16
# Terms are kept as float32, and their sums must stay finite.
MAX_TERM = 1e37


class Batch(NamedTuple):
    """Rows, both as the index has checked them and as its hasher is to get them."""

    X: Any  # An array or a CSR matrix.
    for_hasher: Any  # The same, or else the user's table, since a hasher may want its column names.

    def take(self, rows: np.ndarray | slice) -> "Batch":
        """Some of the rows."""
        return Batch(self.X[rows], take_rows(self.for_hasher, rows))


class Encoded(NamedTuple):
    """m rows as an index keeps them."""

    codes: np.ndarray  # uint8 (m, n_bytes)
    side: SideData

    @classmethod
    def join(cls, parts: list["Encoded"]) -> "Encoded":
        """The rows of all parts, in order."""
        codes = np.concatenate([part.codes for part in parts])
        return cls(codes, np.concatenate([part.side for part in parts]))

    def take(self, rows: np.ndarray | slice) -> "Encoded":
        """Some of the rows."""
        return Encoded(self.codes[rows], self.side[rows])


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted hasher, and the ranker of its codes."""

    hasher: Any
    ranker: Ranker | CellRanker
    # What the automatic number of probes follows, if there are cells.
    probe_curve: probes.ProbeCurve | None = None
    # The rows that the decoder was regressed on, if the hasher has no decoder of its own.
    n_decoder_rows: int | None = None
    # The fields of a `drift.Baseline`, if there were enough rows for one.
    baseline: dict[str, Any] | None = None
    # A copy of a frozen hasher, which shows whether its owner has fitted it again.
    hasher_copy: Any = None
    # Whether the index was fitted on a table, so that its hasher may insist on column names.
    has_column_names: bool = False

    @classmethod
    def restore(cls, fields: dict[str, Any], n_rows: int) -> "Model":
        """The model of a stored index of so many rows. It takes `stored_fields` out of the dict."""
        hasher = fields.pop("hasher_")
        # Format 2 did not record how its decoder was made.
        likely_decoder_rows = None if hasattr(hasher, "inverse_transform") else n_rows
        n_cells = fields.pop("n_cells_", None)
        curve = fields.pop("probe_curve_", None)
        n_probes = fields.pop("n_probes_", None)
        if curve is None and n_probes is not None:
            curve = probes.assumed_curve(n_probes, n_rows, n_cells)
        return cls(
            hasher,
            ranker=fields.pop("ranker_"),
            probe_curve=curve,
            n_decoder_rows=fields.pop("n_decoder_rows_", likely_decoder_rows),
            baseline=fields.pop("baseline_", None),
            hasher_copy=fields.pop("hasher_copy_", None),
            has_column_names="feature_names_in_" in fields,
        )

    @property
    def metric(self) -> str:
        """The name of the metric."""
        return self.ranker.metric

    @property
    def n_bits(self) -> int:
        """The length of a code."""
        return self.ranker.weights.shape[0]

    @property
    def width(self) -> int:
        """The number of columns that rows are decoded in."""
        return self.ranker.weights.shape[1]

    @property
    def has_cells(self) -> bool:
        """Whether this is an inverted file."""
        return isinstance(self.ranker, CellRanker) and self.ranker.codes_residuals

    @property
    def is_wide(self) -> bool:
        """Whether this is a flat index of so many columns that rows are best not decoded."""
        return not self.has_cells and self.ranker.basis.is_wide

    @property
    def n_cells(self) -> int:
        """The number of cells, which is 1 for a flat index."""
        return self.ranker.coarse.n_cells if isinstance(self.ranker, CellRanker) else 1

    def automatic_probes(self, k: int, n_allowed: int, n_rows: int) -> int:
        """The probes for the k nearest of some allowed rows, in an index of ``n_rows``."""
        if self.probe_curve is None:
            return 1
        return probes.automatic_probes(self.probe_curve, k, n_allowed, n_rows)

    def encode(self, batch: Batch, verbose: bool = False) -> Encoded:
        """The codes and side data of one or more rows."""
        chunks = row_blocks(batch.X.shape[0], CHUNK_ROWS)
        parts = []
        verbose = verbose or getattr(self.hasher, "verbose", False)
        with stage("indexing", verbose, len(chunks)) as tick:
            for chunk in chunks:
                parts.append(self.encode_chunk(batch.take(chunk)))
                tick()
        return Encoded.join(parts)

    def encode_chunk(self, batch: Batch) -> Encoded:
        """The same for rows that are few enough to be held at once."""
        if isinstance(self.ranker, Ranker):
            codes = packed_codes(self.hasher, batch.for_hasher)
            return Encoded(codes, self.ranker.side_of(codes))
        if self.is_wide and sparse.issparse(batch.X):
            side = self.ranker.coarse.side_of_sparse(batch.X)
            return Encoded(packed_codes(self.hasher, batch.for_hasher), side)
        directions, side = self.ranker.coarse.split(batch.X, np.arange(batch.X.shape[0]))
        if self.has_cells:
            return Encoded(packed_codes(self.hasher, directions), side)
        return Encoded(packed_codes(self.hasher, batch.for_hasher), drop_fields(side, "cells"))

    def decode(self, rows: Encoded) -> Any:
        """A block of rows as float64, in X's units. They are sparse if the training rows were."""
        return self.ranker.decode(rows.codes, rows.side)

    def row_terms(self, rows: Encoded) -> RowTerms:
        """The float32 terms of any number of rows."""
        terms = np.empty((2, len(rows.codes)), np.float32)

        def fill(block: slice) -> None:
            exact = self.ranker.row_terms(rows.codes[block], rows.side[block])
            terms[:, block] = np.clip(exact, -MAX_TERM, MAX_TERM)

        block_size = MAX_BLOCK_ROWS if self.is_wide else block_rows(self.ranker.weights)
        map_blocks(fill, row_blocks(len(rows.codes), block_size))
        return RowTerms(*terms)

    def reach(self, side: SideData) -> np.ndarray:
        """For each cell, the length of its longest row among these, where probing needs that."""
        if isinstance(self.ranker, Ranker):
            return np.zeros(1, np.float32)
        return self.ranker.reach(side)

    @cached_property
    @serial_blas
    def query_encoder(self) -> QueryEncoder:
        """What turns queries into their terms. It is made for the first search."""
        exact = self.ranker.query_encoder()
        if isinstance(self.ranker, Ranker) or not self.has_cells:
            return exact
        return with_coded_centroids(exact, self.ranker, partial(packed_codes, self.hasher))

    def check_hasher_unchanged(self, batch: Batch) -> None:
        """Refuse a frozen hasher that was fitted again, whose codes now mean something else."""
        if not self._is_hasher_unchanged(batch):
            raise ValueError("The frozen hasher was fitted again after this index: call fit.")

    def _is_hasher_unchanged(self, batch: Batch) -> bool:
        if self.hasher_copy is not None:
            rows = take_rows(batch.for_hasher, slice(PROBE_ROWS))
            codes = packed_codes(self.hasher, rows)
            return np.array_equal(codes, packed_codes(self.hasher_copy, rows))
        decoder = own_decoder(self.hasher)
        if decoder is None or self.has_cells or decoder.weights is self.ranker.weights:
            return True
        return np.array_equal(decoder.weights, self.ranker.weights)

    def check_same_as(self, other: "Model") -> None:
        """Refuse a model under which codes mean something else.

        The rankers are always compared. So are the hashers, if they can be given plain arrays.
        """
        if (self.n_bits, self.metric) != (other.n_bits, other.metric):
            raise ValueError(
                f"The indexes differ in metric or code length: {self.n_bits} bits under "
                f"{self.metric!r}, and {other.n_bits} bits under {other.metric!r}."
            )
        is_same = _are_equal(self.ranker, other.ranker)
        if is_same and not self.has_column_names:
            probes = self._made_up_rows()
            codes = self.encode_chunk(probes).codes
            is_same = np.array_equal(codes, other.encode_chunk(probes).codes)
        if not is_same:
            raise ValueError(
                "The other index has another model, so its codes mean something else. Build each "
                "shard as copy.deepcopy(index).clear().partial_fit(rows)."
            )

    def _made_up_rows(self) -> Batch:
        """Some rows like the training rows: the decoded rows of random codes."""
        bits = np.random.default_rng(0).random((PROBE_ROWS, self.n_bits)) < 0.5
        side = side_data(norms=np.full(PROBE_ROWS, 100), gains=np.ones(PROBE_ROWS))
        rows = self.decode(Encoded(np.packbits(bits, axis=1), side))
        return Batch(rows, rows)


def packed_codes(hasher: Any, X: Any) -> np.ndarray:
    """The hasher's codes of some rows."""
    return Codes.read(hasher.transform(X), "The output of the hasher's transform").packed


def own_decoder(hasher: Any) -> Decoder | None:
    """The decoder of a `ReconstructiveHashing`, frozen or not; None for any other hasher."""
    decoder = getattr(hasher, "decoder_", None)
    return decoder if isinstance(decoder, Decoder) else None


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two dataclasses of arrays, or two arrays, hold the same values."""
    if not dataclasses.is_dataclass(first):
        return np.array_equal(first, second)
    if type(first) is not type(second):
        return False
    names = [field.name for field in dataclasses.fields(first)]
    return all(_are_equal(getattr(first, name), getattr(second, name)) for name in names)
