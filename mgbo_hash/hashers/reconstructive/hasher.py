"""Codes that decode."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import Matrix, MatrixLike, Seed
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.blocks import stack_blocks
from mgbo_hash._support.checks import check_memory
from mgbo_hash._support.containers import as_dense
from mgbo_hash._support.progress import stage
from mgbo_hash.codes.packing import Codes, bytes_for, check_bit_order, pack_codes
from mgbo_hash.features.frame import Frame
from mgbo_hash.features.reading import read_rows
from mgbo_hash.features.reduction import Dimensions, fit_reduction
from mgbo_hash.features.sampling import block_rows, distinct_rows, duplicate_weights, random_rows
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.linear.hyperplanes import linear_factor
from mgbo_hash.hashers.reconstructive.decoder import Decoder, fit_decoder
from mgbo_hash.hashers.reconstructive.pursuit import PursuitHash, refine
from mgbo_hash.hashers.reconstructive.score import decoded_map
from mgbo_hash.hashers.reconstructive.transform import fit_transform_code
from mgbo_hash.hashers.records import Inputs, Learned
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.optimize import LowRank

# With max_samples="auto", the decoder sees this many rows, beyond which it hardly improves.
DECODER_ROWS = 65_536
# Those rows are held in memory, so they have at most this many values.
DECODER_VALUES = 2**26
# The solver costs far more a row, and only gives a start. It sees this many.
SOLVER_ROWS = 8192
# The solver is given this many directions beyond one for each bit.
SPARE_DIMENSIONS = 64
# Learning takes time as the square of the bits. Past this many, transform coding is nearly as good.
MAX_LEARNED_BITS = 256
# For transform coding, the learned bits do without this fraction of the rows.
HELD_OUT_FRACTION = 0.1
# It needs at least the first number of them to measure a variance, and no more than the second.
HELD_OUT_ROWS = (16, 2048)


class ReconstructiveHashing(BaseHashing):
    r"""Binary codes from which the rows can be decoded, for asymmetric search.

    .. math:: \min_{B, W} \|X - B W\|^2 \quad \text{s.t.} \quad
        B_{ij} = \pm 1, \; B^T B = n I, \; B^T e = 0

    It then encodes a row by searching for the code that decodes nearest to it. **These codes are
    poor under Hamming distance.**

    Parameters
    ----------
    n_bits : int, default=32
        At most 4,096. Embeddings want 128 or more. The first 256 are learned, and any others are a
        transform code of what those leave.
    rho, gamma, max_iter, tol, init, continuation, repair
        The solver's settings, as in `SpectralHashing`.
    n_components : int or "auto", default="auto"
        The principal directions that the solver sees. "auto" is 64 more than its bits. The decoder
        always works in all columns.
    metric : {"auto", "euclidean", "cosine"}, default="auto"
        "cosine" codes only a row's direction, and decodes it at unit length. "auto" is Euclidean.
    max_samples : int, float, "auto" or None, default="auto"
        Fit on a random subset of this many rows, or this fraction of them; None means all. "auto"
        fits the decoder to at most 65,536, and gives the solver 8,192 of them.
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False
        Show each stage of the fit with its time.

    Attributes
    ----------
    training_codes_, training_indices_, violation_, objective_, n_iter_, history_
        The solver's codes, their rows and its run, as in `SpectralHashing`. They describe only the
        learned bits.
    scaler_, hash_function_, decoder_ : objects
        The stored encoder and decoder. What is in them is not part of the interface.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.
    format_version_ : int

    See Also
    --------
    CompressedNeighbors : The index for these codes.
    SpectralHashing : With ``affinity="linear"``, true neighbours under Hamming distance.

    References
    ----------
    .. [1] L. Xiao, Y. Qian and S. Pan, "A relaxation method for binary orthogonal optimization
       problems with its applications", arXiv:2308.10506.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X = load_digits().data
    >>> hasher = ReconstructiveHashing(64, random_state=0).fit(X)
    >>> decoded = hasher.inverse_transform(hasher.transform(X))
    >>> bool(np.var(X - decoded) < 0.15 * X.var(axis=0).mean())
    True
    """

    decoder_: Decoder

    def __init__(
        self,
        n_bits: int = 32,
        *,
        rho: float = 10.0,
        gamma: float = 0.2,
        max_iter: int = 500,
        tol: float | None = None,
        init: str = "relaxed",
        continuation: bool = True,
        repair: bool | str = True,
        n_components: int | str = "auto",
        metric: str = "auto",
        max_samples: int | float | str | None = "auto",
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            n_bits=n_bits,
            rho=rho,
            gamma=gamma,
            max_iter=max_iter,
            tol=tol,
            init=init,
            continuation=continuation,
            repair=repair,
            n_components=n_components,
            metric=metric,
            max_samples=max_samples,
            random_state=random_state,
            verbose=verbose,
        )

    def inverse_transform(self, codes: ArrayLike) -> np.ndarray:
        """Decode codes to rows in X's units.

        If the training rows had one length, as embeddings mostly do, so have the decoded ones.

        Parameters
        ----------
        codes : array-like of shape (n_samples, n_bits), or packed uint8

        Returns
        -------
        float64 ndarray of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        n_bits = self._n_features_out
        checked = Codes.read(codes, "codes", n_bytes=bytes_for(n_bits))
        if not checked.can_have(n_bits):
            raise ValueError(f"The model has {n_bits} bits; codes has {checked.describe(n_bits)}.")
        check_bit_order(checked.names, self.get_feature_names_out().tolist())
        shape = len(checked), self.n_features_in_
        check_memory(
            8 * shape[0] * shape[1],
            f"{shape[0]:,} decoded rows of {shape[1]:,} columns",
            "Decode fewer at a time, or search them with CompressedNeighbors.",
        )

        def decode(rows: slice) -> np.ndarray:
            return as_dense(self.decoder_(checked.packed[rows]))

        return stack_blocks(decode, shape, np.float64, block_rows(self.decoder_.weights))

    def score(
        self, X: MatrixLike, y: MatrixLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean average precision when each row of X, as floats, queries the others' codes.

        The others are ranked by distance to their decoded rows, as `CompressedNeighbors` does.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels or None, default=None
            With None, a row's nearest neighbours in X are the relevant ones.
        sample_weight : array-like of shape (n_samples,) or None, default=None
            The weights of the queries.

        Returns
        -------
        float
        """
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        packed = pack_codes(self.transform(X))
        X = read_rows(self, X, reset=False)
        metric = "cosine" if self.scaler_.cosine else "euclidean"
        return decoded_map(self.decoder_, metric, packed, X, y, sample_weight)

    def _learn(self, inputs: Inputs, steps: Steps) -> Learned:
        rng = steps.rng
        scaled = inputs.scaled
        n_more_bits = self.n_bits - self._n_solved_bits
        fitted, held_out = _split(len(scaled), holds_out=n_more_bits > 0, rng=rng)
        rows = scaled.take(fitted)
        sample_weight = duplicate_weights(rows, rng)
        chosen = random_rows(len(fitted), self._solver_size(len(fitted)), rng)

        width = self._n_solved_bits + SPARE_DIMENSIONS
        dimensions = Dimensions(least=width, most=width)
        _, points = steps.reduce(scaled.subset(fitted[chosen]), dimensions, for_anchors=False)
        _, copies = distinct_rows(points, rng)
        solution = steps.solve(LowRank(linear_factor(points, copies)), len(points))

        with stage("encoder and decoder", self.verbose):
            fit, codes = refine(rows, sample_weight, chosen, solution.training_codes_)
            encoder: HashFunction = PursuitHash.for_decoder(fit.weights, fit.intercept)
            more_weights = fit.weights[:0]
            if n_more_bits:
                basis = self._basis(scaled, rows.shape[1], rng)
                encoder, more_weights = fit_transform_code(
                    rows, scaled.take(held_out), fit, basis, n_more_bits, rng
                )
            frame = Frame.of(scaled.scaler, self.n_features_in_)
            decoder = fit_decoder(frame, fit, more_weights, rows, codes, sample_weight)
        solved = fitted[chosen] if len(chosen) < len(scaled) else None
        return Learned(solution, encoder, {"decoder_": decoder}, solved)

    def _basis(self, scaled: ScaledRows, width: int, rng: np.random.Generator) -> np.ndarray:
        """The directions that long codes describe: all columns, or else one for each bit."""
        if width <= self.n_bits:
            return np.eye(width, dtype=np.float32)
        dimensions = Dimensions(least=self.n_bits, most=self.n_bits)
        return fit_reduction(scaled, dimensions, rng, for_anchors=False).components

    @property
    def _n_solved_bits(self) -> int:
        return min(self.n_bits, MAX_LEARNED_BITS)

    @property
    def _n_features_out(self) -> int:
        return len(self.decoder_.weights)

    def _geometry(self) -> str:
        return "cosine" if self.metric == "cosine" else "euclidean"

    def _sample_size(self, X: Matrix) -> int:
        if self.max_samples != "auto":
            return super()._sample_size(X)
        n_rows, width = X.shape
        size = DECODER_ROWS if sparse.issparse(X) else min(DECODER_VALUES // width, DECODER_ROWS)
        return min(n_rows, max(size, self._solver_size(n_rows)))

    def _solver_size(self, n_sampled: int) -> int:
        if self.max_samples != "auto":
            return n_sampled
        return min(SOLVER_ROWS, n_sampled)


def _split(n_rows: int, holds_out: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the learned bits see, and those that measure them. Few rows must do both."""
    rows = np.arange(n_rows)
    least, most = HELD_OUT_ROWS
    n_held_out = min(int(HELD_OUT_FRACTION * n_rows), most)
    if not holds_out or n_held_out < least:
        return rows, rows
    held_out = random_rows(n_rows, n_held_out, rng)
    return np.delete(rows, held_out), held_out
