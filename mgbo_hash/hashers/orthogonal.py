"""Hashing under any objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from mgbo_hash._support.aliases import Seed
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.checks import check_flag, check_real
from mgbo_hash._support.progress import stage
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.extension import (
    check_anchors,
    check_hash_function,
    fit_hash_function,
    rbf_anchor_count,
)
from mgbo_hash.hashers.graph.affinity import neighbor_laplacian
from mgbo_hash.hashers.records import Inputs, Learned, TrainingRows
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.optimize import LowRank, Quadratic
from mgbo_hash.optimize.objectives import Objective

# The neighbours of each row in the default objective's graph.
N_NEIGHBORS = 10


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
        graph, and so has a norm of at most 1. All copies of a row count as one in that graph.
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
        hash_function: str | BaseEstimator = "rbf",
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
        self.objective = objective
        self.balance = balance
        self.hash_function = hash_function
        self.alpha = alpha
        self.n_anchors = n_anchors

    def _learn(self, inputs: Inputs, steps: Steps) -> Learned:
        rng = steps.rng
        rows = steps.training_rows(inputs.scaled)
        objective = self._build_objective(inputs, rows, rng)
        solution = steps.solve(objective, len(rows), balance=self.balance, offset=0.0)
        with stage("hash function", self.verbose):
            hash_function = fit_hash_function(
                self.hash_function,
                rows,
                solution.training_codes_,
                n_anchors=rbf_anchor_count(self.n_anchors, len(rows)),
                alpha=self.alpha,
                rng=rng,
            )
        return Learned(solution, hash_function)

    def _build_objective(
        self, inputs: Inputs, rows: TrainingRows, rng: np.random.Generator
    ) -> Objective:
        if self.objective is None:
            return Quadratic(neighbor_laplacian(rows.reduced.points, N_NEIGHBORS, rng))
        check_aligned(X=inputs.X, y=inputs.y)
        objective = self.objective(inputs.given_X(), inputs.given_y())
        if not callable(objective):
            raise TypeError(
                "objective(X, y) must return a callable X -> (value, gradient), such as "
                f"Quadratic(A) or LowRank(F); got {type(objective).__name__}."
            )
        return objective

    def _check_params(self) -> None:
        super()._check_params()
        check_anchors(self.n_anchors)
        check_hash_function(self.hash_function, "rbf", "linear")
        check_flag("balance", self.balance)
        check_real("alpha", self.alpha, allow_zero=True)
        is_builder = callable(self.objective) and not isinstance(
            self.objective, Quadratic | LowRank
        )
        if self.objective is not None and not is_builder:
            raise TypeError(
                "objective must be None, or a function of (X, y) that returns the objective for "
                f"those rows; got {self.objective!r}."
            )
