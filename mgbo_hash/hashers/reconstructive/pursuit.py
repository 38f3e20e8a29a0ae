"""The encoder for codes that decode: it seeks the b that minimises ``||x - bW||^2``.

It alternates between that least-squares problem and the box ``[-1, 1]^r`` by Douglas-Rachford
splitting, with a growing push toward the corners. Then it rounds, and flips single bits while the
error falls. Iterating would magnify any rounding that depends on the batch, so every product in
the loop is exact, and all else is elementwise. What it computes is a stored format.

`refine` trains the encoder and its decoder, by alternating minimisation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash.features.exact import on_exact_grid
from mgbo_hash.features.least_squares import LinearFit
from mgbo_hash.features.sampling import block_rows
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.reconstructive.decoder import least_squares
from mgbo_hash.optimize.result import signs

# The box reaches this many whole units from zero, so that rounding to whole units loses little.
UNIT = 256
# No operand of a product goes further from zero than this, which keeps the product exact.
MAX_OPERAND = 1024
# The pull of the box's point on the least-squares point, beside a bit's own squared length.
COUPLING = 0.6
# The over-relaxation of each step, which must be under 2.
RELAXATION = 1.8
# The push toward the corners grows from the first step to the last, so bits settle gradually.
FIRST_PUSH = 1.4
LAST_PUSH = 2.6
# Half as many steps again would gain 0.1% of the error on embeddings, and 1% in few dimensions.
STEPS = 16

# The rounds of encoding and least squares are this many times rows / bits^2. Short codes on many
# rows have the most to gain by them, and cost the least.
ROUNDS = 5
# The least and the most rounds.
ROUND_BOUNDS = (3, 24)
# In a round, the encoder gets by with this many steps.
TRAINING_STEPS = 12


@dataclass(frozen=True, eq=False)
class PursuitHash:
    """Gives each bit of the code, times half of what its flip would add to the squared error."""

    start: LinearHash  # The least-squares point that is tied to the middle of the box.
    feedback: np.ndarray  # How that point moves with the one that it is tied to.
    gram: np.ndarray  # WW'
    ties: np.ndarray  # The strength of the tie, for each bit.
    pushes: np.ndarray
    relaxation: float

    @classmethod
    def for_decoder(
        cls, weights: np.ndarray, intercept: np.ndarray, n_steps: int = STEPS
    ) -> "PursuitHash":
        """The encoder for rows that are decoded as ``b @ weights + intercept``."""
        gram = weights @ weights.T
        ties = COUPLING * np.maximum(gram.diagonal(), 1e-6 * gram.diagonal().mean() + 1e-20)
        inverse = linalg.cho_solve(linalg.cho_factor(gram + np.diag(ties)), np.eye(len(gram)))
        planes = np.ascontiguousarray(UNIT * weights.T @ inverse, np.float32)
        step = np.ldexp(1.0, np.frexp(ties.max())[1] - 22)  # One grid for all keeps it symmetric.
        return cls(
            start=LinearHash(planes, (-intercept @ planes).astype(np.float32)),
            feedback=on_exact_grid(ties[:, None] * inverse, MAX_OPERAND),
            gram=(np.rint(gram / step) * step).astype(np.float32),
            ties=ties.astype(np.float32),
            pushes=np.geomspace(FIRST_PUSH, LAST_PUSH, n_steps, dtype=np.float32),
            relaxation=RELAXATION,
        )

    def __call__(self, rows: Any) -> np.ndarray:
        start = np.rint(self.start(rows)).clip(-(2**16), 2**16).astype(np.float32)
        codes = np.where(self._split(start) >= 0, np.float32(1), np.float32(-1))
        # (x - bW) W', from the start. These sums need float64 to be exact.
        pulls = (start - UNIT * codes) @ self.gram.astype(np.float64) + start * self.ties
        pulls = (pulls / UNIT).astype(np.float32)
        margins = self._flip(codes, pulls)
        return codes * np.maximum(2 * margins, np.float32(1e-30))

    def _split(self, start: np.ndarray) -> np.ndarray:
        """The point of the splitting after all steps; its signs are a good code."""
        point = start.copy()
        boxed, mirrored, move = (np.empty_like(start) for _ in range(3))
        for push in self.pushes:
            # Push and clip into the box, and mirror the point in the result.
            np.multiply(point, push, out=boxed).clip(-UNIT, UNIT, out=boxed)
            np.subtract(boxed, point, out=mirrored)
            mirrored += boxed
            np.rint(mirrored, out=mirrored).clip(-MAX_OPERAND, MAX_OPERAND, out=mirrored)
            # Move by how far the least-squares point that is tied to the mirror is from the box's.
            np.matmul(mirrored, self.feedback, out=move)
            move += start
            move -= boxed
            move *= np.float32(self.relaxation)
            point += move
        return point

    def _flip(self, codes: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Flip each row's best bit while that helps. Gives a quarter of each next flip's cost."""
        squares = self.gram.diagonal()
        rows = np.arange(len(codes))
        for _ in range(codes.shape[1]):
            margins = codes[rows] * pulls[rows] + squares
            bits = margins.argmin(axis=1)
            helps = margins[np.arange(len(rows)), bits] < 0
            rows = rows[helps]
            bits = bits[helps]
            if not len(rows):
                break
            pulls[rows] += 2 * codes[rows, bits, None] * self.gram[bits]
            codes[rows, bits] *= -1
        return codes * pulls + squares


def refine(
    rows: Matrix, sample_weight: np.ndarray, solved: np.ndarray, codes: np.ndarray
) -> tuple[LinearFit, np.ndarray]:
    """A linear decoder and the codes that it is fitted to, from the solver's codes of some rows.

    ``rows`` are (n, d), with (n,) weights. ``solved`` numbers those that have ``codes``.

    The constraints make the solver's codes a good start, but no encoder gives just those. So the
    weights are fitted again, to the codes that they lead to.
    """
    fit = least_squares(rows[solved], codes, sample_weight[solved])
    n_rounds = int(np.clip(ROUNDS * sample_weight.sum() / codes.shape[1] ** 2, *ROUND_BOUNDS))
    for _ in range(n_rounds):
        encoder = PursuitHash.for_decoder(fit.weights, fit.intercept, TRAINING_STEPS)
        codes = pursuit_codes(rows, encoder)
        fit = least_squares(rows, codes, sample_weight)
    return fit, codes


def pursuit_codes(rows: Matrix, encoder: PursuitHash) -> np.ndarray:
    """The int8 codes of float32 rows, for training. `encode` takes more care of the rounding."""
    shape = rows.shape[0], len(encoder.gram)
    return stack_blocks(lambda part: signs(encoder(rows[part])), shape, np.int8, block_rows(rows))
