"""What the estimators share: checks, the call to the solver, and encoding."""

import copy
import warnings
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mgbo_hash._blas import serial_blas
from mgbo_hash._blocks import row_blocks
from mgbo_hash._checks import as_generator, check_flag, check_integer, check_memory, check_option
from mgbo_hash._progress import stage
from mgbo_hash._storage import StoredModel
from mgbo_hash.estimators.hash_functions import HashFunction, encode
from mgbo_hash.estimators.reduction import Dimensions, Reduction, fit_reduction, reduce_all
from mgbo_hash.estimators.rows import check_finite
from mgbo_hash.estimators.sampling import BLOCK_VALUES, random_rows, rows_of_every_class
from mgbo_hash.estimators.scaling import Scaler
from mgbo_hash.estimators.survey import prepare
from mgbo_hash.metrics import constraint_violation, map_scorer
from mgbo_hash.metrics.constraints import Violation
from mgbo_hash.optimize import LowRank, solve
from mgbo_hash.optimize.descent import check_settings
from mgbo_hash.optimize.solver import check_size

# Limits far above real use. Time grows as the square of each, and so does memory for anchors.
MAX_BITS, MAX_ANCHORS, MAX_COMPONENTS = 4096, 20_000, 8192
# More anchors than this cost much more time than they add quality.
AUTO_ANCHORS = 2000


class BaseHashing(ClassNamePrefixFeaturesOutMixin, TransformerMixin, StoredModel, ABC):
    """A hasher whose subclass says how to learn codes, and a hash function from them."""

    n_bits: int
    rho: float
    gamma: float
    max_iter: int
    tol: float | None
    repair: bool
    n_anchors: int | str
    n_components: int | str
    metric: str
    hash_function: Any
    max_samples: int | float | None
    random_state: Any
    verbose: bool

    training_codes_: np.ndarray
    training_indices_: np.ndarray | None
    violation_: Violation
    objective_: float
    n_iter_: int
    history_: dict[str, np.ndarray]
    scaler_: Scaler
    hash_function_: HashFunction

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn codes for the rows of X, and a hash function that extends them to any row.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), or indicator matrix of shape (n_samples, n_classes)
            The labels, for `SupervisedDiscreteHashing`. `SpectralHashing` ignores them.

        Returns
        -------
        self
        """
        draft = copy.copy(self)
        with serial_blas:
            draft._fit(X, y)
        self._replace_fitted(**{k: v for k, v in vars(draft).items() if k.endswith("_")})
        return self

    def transform(self, X: Any) -> np.ndarray:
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

    def decision_function(self, X: Any) -> np.ndarray:
        """The real values whose signs are the codes; 0 counts as positive.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        float32 ndarray of shape (n_samples, n_bits)
        """
        return self._encode(X, as_codes=False)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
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
    def _learn(self, X: Any, labels: Any, rng: np.random.Generator) -> HashFunction:
        """Build the objective, call `_solve`, and fit the hash function to its codes."""

    def _read_labels(self, y: Any, n_rows: int) -> sparse.csr_array | None:
        """The labels as an indicator matrix, or None if they are not used."""
        return None

    def _fit(self, X: Any, y: Any) -> None:
        self._check_params()
        # This runs on a draft. Left as they are, small numpy integers would overflow.
        params = self.get_params(deep=False).items()
        self.set_params(
            **{name: int(value) for name, value in params if isinstance(value, np.integer)}
        )
        rng = as_generator(self.random_state)
        X = self._check_input(X, reset=True)
        labels = self._read_labels(y, X.shape[0])
        size = self._sample_size(X.shape[0])
        check_size(size, self.n_bits, np.float32, "Set max_samples, or lower n_bits.")

        with stage("reading the data", self.verbose):
            values = X.data[:, None] if sparse.issparse(X) else X
            for part in row_blocks(len(values), BLOCK_VALUES // values.shape[1]):
                check_finite(values[part])
            self.training_indices_ = None
            if size < X.shape[0]:
                if labels is None:
                    rows = random_rows(X.shape[0], size, rng)
                else:
                    rows = rows_of_every_class(labels, size, rng)
                    labels = labels[rows]
                X, self.training_indices_ = X[rows], rows
            X, self.scaler_ = prepare(X, labels, self.metric, rng)
        self.hash_function_ = self._learn(X, labels, rng)

    def _reduce(
        self, X: Any, automatic: Dimensions, rng: np.random.Generator, *, for_anchors: bool
    ) -> tuple[Reduction, np.ndarray]:
        """The reduction that ``n_components`` asks for, and all of X under it."""
        wanted = self.n_components
        dimensions = automatic if isinstance(wanted, str) else Dimensions(wanted, wanted)
        check_memory(
            4 * X.shape[0] * min(dimensions.most, X.shape[1]),
            f"{X.shape[0]:,} reduced rows",
            "Set max_samples, or lower n_components.",
        )
        with stage("reduction", self.verbose):
            reduction = fit_reduction(X, self.scaler_, dimensions, rng, for_anchors=for_anchors)
            return reduction, reduce_all(X, self.scaler_, reduction)

    def _anchor_count(self, automatic: int) -> int:
        return min(automatic, AUTO_ANCHORS) if isinstance(self.n_anchors, str) else self.n_anchors

    def _solve(self, F: Any, rng: np.random.Generator) -> np.ndarray:
        """Codes that maximise ``||F'B||``, for an F of unit spectral norm; records the run."""
        n = F.shape[0]
        if n <= self.n_bits:
            warnings.warn(
                f"{n} rows allow at most {n - 1} balanced, uncorrelated bits, so the {self.n_bits} "
                "bits are solved in independent groups. Lower n_bits or fit on more rows.",
                UserWarning,
                stacklevel=5,
            )
        objective = LowRank(F)
        names = "rho", "gamma", "tol", "max_iter", "repair", "verbose"
        settings = {name: getattr(self, name) for name in names}
        results = [
            solve(objective, n, group.stop - group.start, random_state=rng, **settings)
            for group in row_blocks(self.n_bits, n - 1)
        ]
        if any(result.stop_reason == "max_iter" for result in results):
            warnings.warn(
                f"The codes had not settled after max_iter={self.max_iter} iterations.",
                ConvergenceWarning,
                stacklevel=5,
            )
        self.training_codes_ = np.hstack([result.codes for result in results])
        self.violation_ = constraint_violation(self.training_codes_)
        self.objective_ = 1 + sum(result.objective for result in results) / self.n_bits
        self.n_iter_ = sum(result.n_iter for result in results)
        self.history_ = {
            name: np.concatenate([result.history[name] for result in results])
            for name in results[0].history
        }
        return self.training_codes_

    def _encode(self, X: Any, *, as_codes: bool) -> np.ndarray:
        check_is_fitted(self)
        X = self._check_input(X, reset=False)
        return encode(X, self.scaler_, self.hash_function_, self._n_features_out, as_codes=as_codes)

    def _check_input(self, X: Any, *, reset: bool) -> Any:
        # X keeps its dtype, and is checked for NaN in blocks, so that it is never copied whole.
        X = validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            ensure_all_finite=False,
            ensure_min_samples=2 if reset else 1,
        )
        if X.dtype.kind == "O":
            X = X.astype(np.float64)
        if X.dtype.kind not in "biuf":
            raise TypeError(f"X must hold real numbers; got dtype {X.dtype}.")
        return X

    def _check_params(self) -> None:
        check_integer("n_bits", self.n_bits, 1, MAX_BITS)
        check_settings(self.rho, self.gamma, self.tol, self.max_iter)
        check_flag("repair", self.repair)
        check_integer("n_anchors", self.n_anchors, 1, MAX_ANCHORS, also=["auto"])
        check_integer("n_components", self.n_components, 1, MAX_COMPONENTS, also=["auto"])
        check_option("metric", self.metric, ("auto", "euclidean", "cosine"))
        if not isinstance(self.verbose, Integral):  # scikit-learn's users also write verbose=1.
            check_flag("verbose", self.verbose)

    def _check_hash_function(self, *names: str) -> None:
        given = self.hash_function
        methods = "fit", "predict", "get_params"
        is_estimator = all(hasattr(given, m) for m in methods) and not isinstance(given, type)
        if not (is_estimator or (isinstance(given, str) and given in names)):
            raise (ValueError if isinstance(given, str) else TypeError)(
                f"hash_function must be {', '.join(map(repr, names))} or a scikit-learn regressor "
                f"or classifier; got {given!r}."
            )

    def _sample_size(self, n_rows: int) -> int:
        size = self.max_samples
        if isinstance(size, Real) and not isinstance(size, Integral):
            if not 0 < size <= 1:
                raise ValueError(f"max_samples must be in (0, 1] if it is a share; got {size!r}.")
            return max(round(size * n_rows), 2)
        check_integer("max_samples", size, 2, also=[None])
        return n_rows if size is None else min(int(size), n_rows)

    @property
    def _n_features_out(self) -> int:
        return self.training_codes_.shape[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags
