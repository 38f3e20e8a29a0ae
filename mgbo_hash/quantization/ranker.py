"""The model of a flat index: the order of decoded rows, from their codes and one norm each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.rows import polar_form
from mgbo_hash.quantization.decoder import Decoder
from mgbo_hash.quantization.scores import Cached, Queries, SideData, lookup_tables, projection

METRICS = ("euclidean", "cosine", "inner_product")
# On a sphere, decoded offsets are nearly of one length, so steps from a typical one fit a byte.
# A step is at most this fraction of that length, and at most this fraction of the decoder's own
# error.
COARSEST_STEP, STEP_PER_ERROR = 1 / 256, 1 / 32
# But it is stretched up to this many times, to keep the sample within this many steps of typical.
STRETCH, USED_STEPS = 3, 100
# With finer steps than this, four bytes of them would not reach far enough.
FINEST_STEP = 2.0**-26


@stored
@dataclass(frozen=True, eq=False)
class Ranker(Cached):
    """Each row keeps a quantized norm: its decoded offset is ``typical + step * norm`` long.

    A step of None means float32 norms, and a step of 1. Norms depend on the code alone.
    """

    decoder: Decoder
    metric: str
    typical: float
    step: float | None

    @classmethod
    def fit(cls, decoder: Decoder, metric: str, packed: np.ndarray) -> "Ranker":
        """Choose the norms from a sample of codes."""
        if metric == "cosine" and decoder.radius is None:  # Then the length from zero counts.
            decoder = replace(
                decoder, intercept=decoder.origin_intercept, center=decoder.frame.zero
            )
        lengths = decoder.offset_lengths(packed)
        typical = float(np.median(lengths))
        fraction = min(STEP_PER_ERROR * decoder.error, COARSEST_STEP)
        if decoder.radius is None or fraction < FINEST_STEP:
            return cls(decoder, metric, typical, None)
        step = fraction * max(typical, 1e-3 * decoder.radius)
        to_fit_a_byte = np.abs(lengths - typical).max() / USED_STEPS
        return cls(decoder, metric, typical, float(np.clip(to_fit_a_byte, step, STRETCH * step)))

    def norms(self, packed: np.ndarray) -> np.ndarray:
        """The quantized norms of some codes, in the narrowest type that holds them."""
        excess = self.decoder.offset_lengths(packed) - self.typical
        if self.step is None:
            return excess.astype(np.float32)
        norms = np.rint(excess / self.step).clip(1 - 2**31, 2**31 - 1)
        return norms.astype(np.min_scalar_type(-1 - int(np.abs(norms).max())))

    @property
    def weights(self) -> np.ndarray:
        """The decoder's, of shape (n_bits, width)."""
        return self.decoder.weights

    @property
    def width(self) -> int:
        """The number of columns that rows are decoded in."""
        return self.weights.shape[1]

    @cached_property
    def _projection(self) -> np.ndarray:
        return projection(self.weights, self.decoder.intercept)

    @cached_property
    def _center(self) -> np.ndarray | None:
        """Under cosine, the centre of a sphere that is not around X's zero, as seen from there."""
        center = self.decoder.center - self.decoder.frame.zero
        return center if self.metric == "cosine" and center.any() else None

    def decode(self, packed: np.ndarray, side: SideData) -> Any:
        """The float64 rows of a block of codes, in X's units."""
        return self.decoder(packed)

    def reach(self, side: SideData) -> np.ndarray:
        """Nothing is probed, so no row's length matters."""
        return np.zeros(1, np.float32)

    def row_terms(self, packed: np.ndarray, side: SideData) -> tuple[np.ndarray, np.ndarray]:
        """The scales and shifts of a block of rows. Shifts are small, to suit float32."""
        decoder, center = self.decoder, self._center
        lengths = self.typical + (self.step or 1.0) * side["norms_"].astype(np.float64)
        if decoder.radius is None and self.metric != "cosine":
            return np.ones(len(lengths)), np.square(lengths)
        radius = decoder.radius or 1.0
        scales = radius / lengths.clip(1e-20)
        if center is None:  # The query's offset serves as its weight.
            return scales, radius / max(self.typical, 1e-20) - scales
        along = np.einsum("ij,j->i", float_bits(packed, len(self.weights)), self.weights @ center)
        usual = center @ center + radius**2
        inverses = (
            np.maximum(usual + 2 * scales * (along + decoder.intercept @ center), 1e-20) ** -0.5
        )
        return scales * inverses, usual**-0.5 - inverses

    def queries(self, X: Any, *probing: Any) -> Queries:
        """The terms of some queries, given in X's units."""
        decoder = self.decoder
        if self.metric == "euclidean":
            rows = decoder.frame.enter(X) - decoder.center
        else:  # A query's length changes no order.
            rows = polar_form(decoder.frame.select(X).astype(np.float64, order="C"))[0]
        tables, offsets, units = lookup_tables(rows, self._projection)
        if decoder.radius is None and self.metric != "cosine":
            weights = 0.5 * (self.metric == "euclidean") / units
        elif self._center is None:
            weights, offsets = offsets[:, None], np.zeros(len(rows))
        else:
            weights = np.einsum("ij,j->i", rows, self._center)[:, None] / units
        return Queries(
            tables, offsets, np.zeros(units.shape, np.int64), weights, np.zeros(units.shape)
        )
