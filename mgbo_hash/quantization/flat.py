"""The model of a flat index: the order of decoded rows, from their codes and one norm each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mgbo_hash.codes.packing import float_bits
from mgbo_hash.quantization.basis import Basis
from mgbo_hash.quantization.decoder import Decoder, Frame
from mgbo_hash.quantization.metrics import METRICS
from mgbo_hash.quantization.queries import CodedCentroids, QueryEncoder
from mgbo_hash.quantization.scores import RowTerms
from mgbo_hash.quantization.side import SideData, side_data

# On a sphere, decoded offsets are nearly of one length, so steps from a typical length fit a byte.
# A step is at most this fraction of the typical length.
COARSEST_STEP = 1 / 256
# It is also at most this fraction of the decoder's own error, so that it adds little to that.
STEP_PER_ERROR = 1 / 32
# A sample's norms should use this many of a signed byte's 127 steps, which leaves room for others.
USED_STEPS = 100
# To achieve that, a step may be stretched up to this many times.
MAX_STRETCH = 3
# With finer steps than this, four bytes of them would not reach far enough.
FINEST_STEP = 2.0**-26


@dataclass(frozen=True, eq=False)
class Ranker:
    """Each row keeps a quantized norm: its decoded offset is ``typical + step * norm`` long.

    A step of None means float32 norms, and a step of 1. Norms depend on the code alone.
    """

    decoder: Decoder
    metric: str
    typical: float
    step: float | None

    @classmethod
    def fit(cls, decoder: Decoder, metric: str, codes: np.ndarray) -> "Ranker":
        """Choose the norms' steps from a sample of packed codes."""
        if metric == "cosine" and decoder.radius is None:
            # What counts then is a row's length from zero, so offsets are measured from there.
            decoder = replace(
                decoder, intercept=decoder.origin_intercept, center=decoder.frame.zero
            )
        lengths = decoder.offset_lengths(codes)
        typical = float(np.median(lengths))
        fraction = min(STEP_PER_ERROR * decoder.error, COARSEST_STEP)
        if decoder.radius is None or fraction < FINEST_STEP:
            return cls(decoder, metric, typical, step=None)
        wanted_step = fraction * max(typical, 1e-3 * decoder.radius)
        step_for_a_byte = np.abs(lengths - typical).max() / USED_STEPS
        step = np.clip(step_for_a_byte, wanted_step, MAX_STRETCH * wanted_step)
        return cls(decoder, metric, typical, float(step))

    @property
    def weights(self) -> np.ndarray:
        """The decoder's, of shape (n_bits, width)."""
        return self.decoder.weights

    @property
    def frame(self) -> Frame:
        """The decoder's units."""
        return self.decoder.frame

    @property
    def basis(self) -> Basis:
        """The vectors that span the decoded rows."""
        return self.decoder.basis

    @property
    def narrow_basis(self) -> Basis:
        """The same in few columns, for lengths."""
        return self.decoder.narrow_basis

    @cached_property
    def center_from_zero(self) -> np.ndarray:
        """The decoder's centre, as seen from X's own zero."""
        return self.decoder.center - self.decoder.frame.zero

    @cached_property
    def _weights_along_center(self) -> np.ndarray:
        return self.weights @ self.center_from_zero

    def side_of(self, codes: np.ndarray) -> SideData:
        """The quantized norms of some packed codes, in the narrowest type that holds them."""
        excess = self.decoder.offset_lengths(codes) - self.typical
        if self.step is None:
            return side_data(norms=excess.astype(np.float32))
        norms = np.rint(excess / self.step).clip(1 - 2**31, 2**31 - 1)
        signed_type = np.min_scalar_type(-1 - int(np.abs(norms).max()))
        return side_data(norms=norms.astype(signed_type))

    def decode(self, codes: np.ndarray, side: SideData) -> Any:
        """The float64 rows of a block of packed codes, in X's units."""
        return self.decoder(codes)

    def gains_and_scales(self, codes: np.ndarray, side: SideData) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) coefficients with which the basis decodes m packed codes."""
        return np.ones(len(codes)), self.decoder.scales(self.decoder.offset_lengths(codes))

    def products_with_center(self, codes: np.ndarray) -> np.ndarray:
        """The product of each code's offset with `center_from_zero`."""
        bits = float_bits(codes, len(self.weights))
        from_bits = np.einsum("ij,j->i", bits, self._weights_along_center)
        return from_bits + self.decoder.intercept @ self.center_from_zero

    def row_terms(self, codes: np.ndarray, side: SideData) -> RowTerms:
        """The terms of a block of packed codes."""
        lengths = self.typical + (self.step or 1.0) * side["norms"].astype(np.float64)
        return METRICS[self.metric].flat_row_terms(self, codes, lengths)

    def cell_ranking(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Metric.cell_ranking`, for the only cell."""
        return np.zeros(1, np.float32), np.ones(1, np.float32)

    def query_encoder(self) -> QueryEncoder:
        """What turns queries into their terms. The only cell has its centroid at zero."""
        width = self.weights.shape[1]
        return QueryEncoder(
            frame=self.frame,
            form=METRICS[self.metric].flat_query_form(self),
            weights=self.weights,
            integers=np.zeros((1, width), np.int16),
            steps=np.ones(1),
            coded=CodedCentroids.none(width),
        )
