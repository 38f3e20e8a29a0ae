"""Asymmetric distances: the order of decoded rows, from their codes and one number each.

Under every metric, rows are in the order of ``weight * shift - scale * (table . b + offset)``,
where the table, offset and weight belong to the query, and the scale and shift to the row.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mgbo_hash._support.storage import stored
from mgbo_hash.codes.packing import float_bits
from mgbo_hash.features.rows import polar_form
from mgbo_hash.quantization.decoder import Decoder, grid_steps

METRICS = ("euclidean", "cosine", "inner_product")
# On a sphere, decoded offsets are nearly of one length, so steps from a typical one fit a byte.
# A step is at most this fraction of that length, and at most this fraction of the decoder's own
# error.
COARSEST_STEP, STEP_PER_ERROR = 1 / 256, 1 / 32
# But it is stretched up to this many times, to keep the sample within this many steps of typical.
STRETCH, USED_STEPS = 3, 100
# With finer steps than this, four bytes of them would not reach far enough.
FINEST_STEP = 2.0**-26
# Bits that are unpacked at a time.
TILE_BITS = 2**18


class Queries(NamedTuple):
    """The queries' part: (n, n_bits) tables, and n offsets and weights.

    Tables are whole numbers whose sums are exact in float32.
    """

    tables: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray


@stored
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
    def fit(cls, decoder: Decoder, metric: str, packed: np.ndarray) -> "Ranker":
        """Choose the norms from a sample of codes."""
        if metric == "cosine" and decoder.radius is None:  # Then the length from zero counts.
            zero = decoder.frame.zero
            intercept = decoder.intercept + decoder.center - zero
            decoder = replace(decoder, intercept=intercept, center=zero)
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

    def row_terms(self, packed: np.ndarray, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The float64 scales and shifts of some rows."""
        decoder = self.decoder
        step = self.step or 1.0
        in_steps = np.add(norms, self.typical / step, dtype=np.float64)
        if decoder.radius is None and self.metric != "cosine":
            return np.ones(len(norms)), np.square(in_steps, out=in_steps)
        if float(norms.min()) + self.typical / step < 1e-30:
            in_steps.clip(1e-30, out=in_steps)
        scales = np.divide((decoder.radius or 1.0) / step, in_steps, out=in_steps)
        if self.metric != "cosine" or not (center := decoder.center - decoder.frame.zero).any():
            return scales, scales  # Every weight is 0, so any shifts will do.
        # A sphere that is not around zero: the distances from zero are worked out afresh.
        along = np.einsum(
            "ij,j->i", float_bits(packed, len(decoder.weights)), decoder.weights @ center
        )
        along += decoder.intercept @ center
        squares = center @ center + 2 * scales * along + (decoder.radius or 0.0) ** 2
        inverses = np.maximum(squares, 1e-60) ** -0.5
        return scales * inverses, -inverses

    def queries(self, X: Any) -> Queries:
        """The terms of some queries, given in X's units."""
        decoder = self.decoder
        if self.metric == "euclidean":
            rows = decoder.frame.enter(X) - decoder.center
            weights = np.full(len(rows), 0.5 if decoder.radius is None else 0.0)
        else:  # A query's length changes no order.
            rows = polar_form(decoder.frame.select(X).astype(np.float64))[0]
            weights = rows @ (decoder.center - decoder.frame.zero) * (self.metric == "cosine")
        # A product in float64 would have to convert the weights, at each query.
        units = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1])
        tables = (rows / units).astype(np.float32) @ decoder.weights.T * units
        steps = np.maximum(grid_steps(tables.T), 2.0**-500)
        tables = np.rint(tables / steps[:, None]).astype(np.float32)
        return Queries(tables, rows @ decoder.intercept / steps, weights / steps)


def keys_of(
    queries: Queries, codes: np.ndarray, scales: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """The (n_queries, m) keys of m packed codes, given their m terms. The least is the nearest."""
    tables, offsets, weights = queries
    products = 2 * tables @ np.unpackbits(codes, axis=1, count=tables.shape[1]).astype(np.float32).T
    products -= tables.sum(axis=1, keepdims=True)  # Now of bits of -1 and +1, and still exact.
    keys = np.add(products, offsets[:, None])
    keys *= -scales
    if weights.any():
        keys += weights[:, None] * shifts
    return keys
