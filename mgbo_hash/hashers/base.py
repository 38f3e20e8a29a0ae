"""What the estimators share: the checks and the reading of a fit, and encoding."""

from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support import lazy
from mgbo_hash._support.aliases import Matrix, MatrixLike, Seed
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.checks import (
    as_generator,
    check_integer,
    check_option,
    check_verbose,
)
from mgbo_hash._support.fitted import FittedModel
from mgbo_hash._support.labels import Labels
from mgbo_hash._support.progress import stage
from mgbo_hash.features.reading import check_all_finite, read_rows
from mgbo_hash.features.sampling import random_rows
from mgbo_hash.features.scaling import ScaledRows, Scaler, scale, survey
from mgbo_hash.hashers.encoding import HashFunction, encode
from mgbo_hash.hashers.known_links import KnownLinks
from mgbo_hash.hashers.records import Inputs, Learned
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.metrics import map_scorer
from mgbo_hash.metrics.constraints import Violation
from mgbo_hash.optimize.descent import check_settings
from mgbo_hash.optimize.solver import check_size, check_stages

# A fit is first checked for collapse on about this many rows.
PROBE_ROWS = 32
# Limits far above real use. Time grows as the square of each.
MAX_BITS = 4096
MAX_COMPONENTS = 8192


class BaseHashing(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedModel, ABC):
    """A hasher whose subclass says how to learn codes, and a hash function from them."""

    training_codes_: np.ndarray
    training_indices_: np.ndarray | None
    violation_: Violation
    objective_: float
    n_iter_: int
    history_: dict[str, np.ndarray]
    scaler_: Scaler
    hash_function_: HashFunction

    def __init__(
        self,
        *,
        n_bits: int,
        rho: float,
        gamma: float,
        max_iter: int,
        tol: float | None,
        init: str,
        continuation: bool,
        repair: bool | str,
        n_components: int | str,
        metric: str,
        max_samples: int | float | str | None,
        random_state: Seed,
        verbose: bool,
    ) -> None:
        self.n_bits = n_bits
        self.rho = rho
        self.gamma = gamma
        self.max_iter = max_iter
        self.tol = tol
        self.init = init
        self.continuation = continuation
        self.repair = repair
        self.n_components = n_components
        self.metric = metric
        self.max_samples = max_samples
        self.random_state = random_state
        self.verbose = verbose

    @serial_blas
    def fit(self, X: MatrixLike, y: MatrixLike | None = None) -> Self:
        """Learn codes for the rows of X, and a hash function that extends them to any row.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), or indicator matrix of shape (n_samples, n_classes)
            The labels, for `SupervisedDiscreteHashing`. The others ignore them.

        Returns
        -------
        self
        """
        self._replace_fitted(**self._draft()._fit(X, y, self._previous()))
        return self

    def transform(self, X: MatrixLike) -> np.ndarray:
        """Encode rows. A row's code does not depend on the other rows or on the threads.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        int8 ndarray of shape (n_samples, n_bits)
            Values of -1 and +1.
        """
        return self._encode(X, as_codes=True)

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        """The real values whose signs are the codes; 0 counts as positive.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        float32 ndarray of shape (n_samples, n_bits)
        """
        return self._encode(X, as_codes=False)

    def score(
        self, X: MatrixLike, y: MatrixLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean average precision when each row of X queries the others, as in `map_scorer`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels as in `fit`, or None, default=None
            With None, a row's nearest Euclidean neighbours are the relevant ones.
        sample_weight : array-like of shape (n_samples,) or None, default=None
            The weights of the queries.

        Returns
        -------
        float
        """
        return map_scorer(self, X, y, sample_weight)

    @abstractmethod
    def _learn(self, inputs: Inputs, steps: Steps) -> Learned:
        """Build the objective, call `Steps.solve`, and fit the hash function to its codes."""

    def _read_labels(self, y: MatrixLike | None, n_rows: int) -> Labels | None:
        """The labels, or None if they are not used."""
        return None

    def _previous(self) -> Self | None:
        """This estimator, if a fit must keep its code space."""
        is_warm = self.get_params(deep=False).get("warm_start") and hasattr(self, "hash_function_")
        return self if is_warm else None

    def _check_warm_start(self, previous: Any) -> None:
        """Refuse settings or columns under which the previous code space cannot be kept."""
        if previous._n_features_out != self.n_bits:
            raise ValueError(
                f"warm_start cannot change n_bits from {previous._n_features_out} to "
                f"{self.n_bits}: codes of two lengths cannot be compared. Set warm_start=False, "
                "and encode afresh."
            )

    def _check_same_columns(self, previous: Any, reason: str) -> None:
        old_names = list(getattr(previous, "feature_names_in_", []))
        new_names = list(getattr(self, "feature_names_in_", []))
        are_renamed = old_names and new_names and old_names != new_names
        if previous.n_features_in_ != self.n_features_in_ or are_renamed:
            raise ValueError(
                f"{reason}, warm_start needs the same columns, in the same order. The model has "
                f"{previous.n_features_in_} features {old_names[:5]}, and X has "
                f"{self.n_features_in_} features {new_names[:5]}. Set warm_start=False, and "
                "encode afresh."
            )

    def _geometry(self) -> str:
        """The metric that the rows are surveyed for."""
        return self.metric

    def _fit(
        self, X: MatrixLike, y: MatrixLike | None, previous: Any, links: MatrixLike | None = None
    ) -> dict[str, Any]:
        """All fitted attributes. This runs on a draft, where `read_rows` notes the columns."""
        self._check_params()
        rng = as_generator(self.random_state)
        given_X = X
        X = read_rows(self, X, reset=True, min_rows=2)
        all_labels = self._read_labels(y, X.shape[0])
        if links is not None:
            check_aligned(X=given_X, links=links)
            links = KnownLinks.read(links, X.shape[0])
        if previous is not None:
            self._check_warm_start(previous)
        sample_size = self._sample_size(X)
        n_solved = self._solver_size(sample_size)
        remedy = "Set max_samples, or lower n_bits."
        check_size(n_solved, self._n_solved_bits, np.float32, remedy)

        with stage("reading the data", self.verbose):
            check_all_finite(X)
            sample = None
            labels = all_labels
            if sample_size < X.shape[0]:
                if links is None:
                    sample = self._choose_sample(X.shape[0], sample_size, labels, rng)
                else:
                    sample = links.sample(sample_size, rng)
                    links = links.take(sample)
                X = X[sample]
                labels = None if labels is None else labels.take(sample)
            indicator = None if labels is None else labels.indicator
            scaled = scale(survey(X, self._geometry(), rng), indicator, rng)

        inputs = Inputs(scaled, labels, all_labels, links, given_X, y, sample, previous)
        learned = self._learn(inputs, Steps(self, rng))
        _check_collapse(scaled, learned.hash_function, self.n_bits)
        solved = learned.solved_rows
        if sample is not None:
            solved = sample if solved is None else sample[solved]
        return {
            **vars(self),
            **learned.solution._asdict(),
            **learned.attributes,
            "scaler_": scaled.scaler,
            "hash_function_": learned.hash_function,
            "training_indices_": solved,
        }

    def _choose_sample(
        self, n_rows: int, size: int, labels: Labels | None, rng: np.random.Generator
    ) -> np.ndarray:
        """The sorted numbers of the rows to fit on."""
        return random_rows(n_rows, size, rng)

    def _encode(self, X: Any, *, as_codes: bool) -> np.ndarray:
        check_is_fitted(self)
        if lazy.is_lazy(X):
            dtype = np.int8 if as_codes else np.float32
            output = np.empty((X.shape[0], self._n_features_out), dtype)
            for rows, batch in lazy.batches(X):
                output[rows] = self._encode(batch, as_codes=as_codes)
            return output
        scaled = ScaledRows(read_rows(self, X, reset=False, min_rows=0), self.scaler_)
        return encode(scaled, self.hash_function_, self._n_features_out, as_codes=as_codes)

    def _check_params(self) -> None:
        check_integer("n_bits", self.n_bits, 1, MAX_BITS)
        check_settings(self.rho, self.gamma, self.tol, self.max_iter)
        check_stages(self.init, self.continuation, self.repair)
        check_integer("n_components", self.n_components, 1, MAX_COMPONENTS, also=["auto"])
        check_option("metric", self.metric, ("auto", "euclidean", "cosine"))
        check_verbose(self.verbose)

    def _sample_size(self, X: Matrix) -> int:
        size: Any = self.max_samples
        n_rows = X.shape[0]
        if isinstance(size, Real) and not isinstance(size, Integral):
            if not 0 < float(size) <= 1:
                raise ValueError(
                    f"max_samples must be in (0, 1] if it is a fraction; got {size!r}."
                )
            return max(round(float(size) * n_rows), 2)
        check_integer("max_samples", size, 2, also=[None])
        return n_rows if size is None else min(int(size), n_rows)

    def _solver_size(self, n_sampled: int) -> int:
        return n_sampled

    @property
    def _n_solved_bits(self) -> int:
        return self.n_bits

    @property
    def _n_features_out(self) -> int:
        return self.training_codes_.shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _check_collapse(scaled: ScaledRows, hash_function: HashFunction, n_bits: int) -> None:
    """Refuse a fit that gives all rows one code. A few rows mostly show that it does not."""
    for rows in (slice(None, None, len(scaled) // PROBE_ROWS + 1), slice(None)):
        codes = encode(scaled.subset(rows), hash_function, n_bits, as_codes=True)
        if (codes != codes[0]).any():
            return
    raise ValueError(
        "The fit has collapsed: all training rows get the same code. Lower alpha, or whatever "
        "regularises the hash function, and check that the rows differ."
    )
