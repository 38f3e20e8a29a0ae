"""Hashing under any objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.checks import check_flag, check_real
from mgbo_hash._support.progress import stage
from mgbo_hash._support.storage import stored
from mgbo_hash.encoders.affinity import neighbor_graph, normalized
from mgbo_hash.encoders.labels.rbf import RBF_DIMENSIONS, fit_rbf_hash
from mgbo_hash.encoders.labels.training import TrainingSet
from mgbo_hash.encoders.regression import fit_estimator, fit_linear
from mgbo_hash.encoders.stored.hash_functions import HashFunction
from mgbo_hash.estimators.base import BaseHashing
from mgbo_hash.estimators.parameters import check_anchors, check_hash_function, rbf_anchor_count
from mgbo_hash.estimators.records import Inputs, Learned
from mgbo_hash.optimize import LowRank, Quadratic

# The neighbours of each row in the default objective's graph.
N_NEIGHBORS = 10


@stored
class BinaryOrthogonalHashing(BaseHashing):
    r"""Balanced, uncorrelated codes under an objective of your own, as a transformer.

    .. math:: \min_B f(B / \sqrt{n}) \quad \text{s.t.} \quad
        B_{ij} = \pm 1, \; B^T B = n I, \; B^T e = 0

    The hash function learns the solver's own codes, with no smoothing and no prototypes. So here
    the objective, ``rho`` and ``gamma`` decide what is retrieved.

    Parameters
    ----------
    n_bits : int, default=32
        At most 4,096.
    objective : callable or None, default=None
        ``objective(X, y)`` returns f: anything that `mgbo_hash.optimize.solve` takes. It gets the
        training rows and labels as they were given to `fit`, after ``max_samples``. None is the
        paper's ``tr(B'LB)``, where L is half the normalised Laplacian of the 10-nearest-neighbour
        graph, and so has a norm of at most 1.
    balance : bool, default=True
        False drops the constraint ``B'e = 0``.
    hash_function : "rbf", "linear" or estimator, default="rbf"
    alpha : float, default=1.0
    n_anchors : int or "auto", default="auto"
        The hash function, its ridge and its anchors, as in `SupervisedDiscreteHashing`.
    rho, gamma, max_iter, tol, init, continuation, repair
        The solver's settings, as in `SpectralHashing`.
    n_components, metric, max_samples, random_state, verbose
        As in `SpectralHashing`. They do not change the rows that ``objective`` gets, except that
        ``max_samples`` chooses them.

    Attributes
    ----------
    training_codes_, training_indices_, violation_, n_iter_, history_
        The solver's codes, their rows and its run, as in `SpectralHashing`.
    objective_ : float
        ``f / n_bits`` at the training codes, in f's own units.
    scaler_, hash_function_ : objects
        The stored encoder. What is in them is not part of the interface.
    n_features_in_, format_version_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.

    See Also
    --------
    mgbo_hash.optimize.solve : The solver alone.
    SpectralHashing : With a callable ``affinity``, smoothed codes for a graph of your own.

    References
    ----------
    .. [1] L. Xiao, Y. Qian and S. Pan, "A relaxation method for binary orthogonal optimization
       problems with its applications", arXiv:2308.10506.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from mgbo_hash.optimize import LowRank
    >>> def label_regression(X, y):
    ...     return LowRank(y[:, None] == np.unique(y))
    >>> X, y = load_digits(return_X_y=True)
    >>> hasher = BinaryOrthogonalHashing(8, objective=label_regression, random_state=0)
    >>> hasher.fit(X[:1000], y[:1000]).violation_, hasher.score(X[1000:], y[1000:]) > 0.6
    (Violation(balance=0.0, orthogonality=0.0), True)
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        objective: Callable[[Any, Any], Any] | None = None,
        balance: bool = True,
        hash_function: Any = "rbf",
        alpha: float = 1.0,
        rho: float = 10.0,
        gamma: float = 0.2,
        max_iter: int = 500,
        tol: float | None = None,
        init: str = "relaxed",
        continuation: bool = True,
        repair: bool | str = True,
        n_anchors: int | str = "auto",
        n_components: int | str = "auto",
        metric: str = "auto",
        max_samples: int | float | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            n_bits,
            rho,
            gamma,
            max_iter,
            tol,
            init,
            continuation,
            repair,
            n_components,
            metric,
            max_samples,
            random_state,
            verbose,
        )
        self.objective = objective
        self.balance = balance
        self.hash_function = hash_function
        self.alpha = alpha
        self.n_anchors = n_anchors

    def _learn(self, inputs: Inputs, rng: np.random.Generator) -> Learned:
        scaled, reduced = inputs.scaled, None
        if self.objective is None:
            reduced = self._reduce(scaled, RBF_DIMENSIONS, rng, for_anchors=True)
            affinity = normalized(neighbor_graph(reduced.points, N_NEIGHBORS))
            objective = Quadratic(
                (sparse.eye_array(len(scaled), dtype=np.float32) - affinity) * 0.5
            )
        elif not callable(objective := self.objective(inputs.given_X(), inputs.given_y())):
            raise TypeError(
                "objective(X, y) must return a callable X -> (value, gradient), such as "
                f"Quadratic(A) or LowRank(F); got {type(objective).__name__}."
            )
        solution = self._solve(objective, len(scaled), rng, balance=self.balance, offset=0.0)
        codes = solution.training_codes_
        with stage("hash function", self.verbose):
            hash_function: HashFunction
            if self.hash_function == "rbf":
                reduced = reduced or self._reduce(scaled, RBF_DIMENSIONS, rng, for_anchors=True)
                settings = rbf_anchor_count(self.n_anchors, len(scaled)), self.alpha, rng
                hash_function = fit_rbf_hash(
                    TrainingSet.unlabelled(scaled), reduced, codes, *settings
                )
            elif self.hash_function == "linear":
                hash_function = fit_linear(scaled, codes, self.alpha)
            else:
                hash_function = fit_estimator(self.hash_function, scaled, codes, rng)
        return Learned(solution, hash_function)

    def _check_params(self) -> None:
        super()._check_params()
        check_anchors(self.n_anchors)
        check_hash_function(self.hash_function, "rbf", "linear")
        check_flag("balance", self.balance)
        check_real("alpha", self.alpha, allow_zero=True)
        if not (self.objective is None or callable(self.objective)) or isinstance(
            self.objective, Quadratic | LowRank
        ):
            raise TypeError(
                "objective must be None, or a function of (X, y) that returns the objective for "
                f"those rows; got {self.objective!r}."
            )
