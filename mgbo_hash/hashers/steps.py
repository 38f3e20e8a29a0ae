"""The steps that all methods share: the reduction of the rows, and the call to the solver."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.checks import check_memory, warn
from mgbo_hash._support.progress import stage
from mgbo_hash.features.reduction import Dimensions, Reduced, fit_reduction, reduce_all
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.rbf import RBF_DIMENSIONS
from mgbo_hash.hashers.records import Solution, TrainingRows
from mgbo_hash.optimize import solve
from mgbo_hash.optimize.objectives import Objective

if TYPE_CHECKING:
    from mgbo_hash.hashers.base import BaseHashing


@dataclass(frozen=True)
class Steps:
    """The steps of one fit, under a hasher's parameters, and with that fit's random numbers."""

    hasher: "BaseHashing"
    rng: np.random.Generator

    @property
    def n_bits(self) -> int:
        """The bits that the solver finds."""
        return self.hasher._n_solved_bits

    @property
    def verbose(self) -> bool:
        """Whether the stages are shown."""
        return self.hasher.verbose

    def training_rows(self, scaled: ScaledRows) -> TrainingRows:
        """The rows, ready to be reduced if an RBF hash function or another step needs that."""
        return TrainingRows(scaled, partial(self.reduce, scaled, RBF_DIMENSIONS, for_anchors=True))

    def reduce(self, scaled: ScaledRows, automatic: Dimensions, *, for_anchors: bool) -> Reduced:
        """The reduction that ``n_components`` asks for, and all of X under it."""
        wanted = self.hasher.n_components
        dimensions = automatic if isinstance(wanted, str) else Dimensions(wanted, wanted)
        check_memory(
            4 * len(scaled) * min(dimensions.most, scaled.X.shape[1]),
            f"{len(scaled):,} reduced rows",
            "Set max_samples, or lower n_components.",
        )
        with stage("reduction", self.verbose):
            reduction = fit_reduction(scaled, dimensions, self.rng, for_anchors=for_anchors)
            return Reduced(reduction, reduce_all(scaled, reduction))

    def solve(
        self,
        objective: Objective,
        n_rows: int,
        *,
        start: np.ndarray | None = None,
        balance: bool = True,
        offset: float = 1.0,
    ) -> Solution:
        """The codes of the rows, from an (n_rows, n_bits) start if there is one.

        ``offset`` is added to the objective for each bit.
        """
        hasher = self.hasher
        max_bits = n_rows - 1
        if self.n_bits > max_bits:
            warn(
                f"{n_rows} rows allow at most {max_bits} balanced, uncorrelated bits, so the "
                f"{self.n_bits} bits are solved in independent groups. Lower n_bits or fit on "
                "more rows.",
            )
        x0 = None
        if start is not None and self.n_bits <= max_bits and hasher.init != "random":
            x0 = start if start.dtype.kind == "f" else _jittered(start, self.rng)
        results = [
            solve(
                objective,
                n_rows,
                bits.stop - bits.start,
                balance=balance,
                rho=hasher.rho,
                gamma=hasher.gamma,
                tol=hasher.tol,
                max_iter=hasher.max_iter,
                init=hasher.init,
                x0=x0,
                continuation=hasher.continuation,
                repair=hasher.repair,
                random_state=self.rng,
                verbose=self.verbose,
            )
            for bits in row_blocks(self.n_bits, max_bits)
        ]
        # Algorithm 1 alone seldom meets its tolerance, and is meant to end at max_iter.
        if hasher.continuation and any(result.stop_reason == "max_iter" for result in results):
            warn(
                f"The codes had not settled after max_iter={hasher.max_iter} iterations.",
                ConvergenceWarning,
            )
        return Solution.of(results, offset)


def _jittered(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A start of full rank from codes, whose bits may well repeat."""
    return codes + (rng.random(codes.shape, np.float32) - 0.5)
