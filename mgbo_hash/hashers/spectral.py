"""Hashing without labels."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.aliases import MatrixLike, Seed
from mgbo_hash._support.blas import serial_blas
from mgbo_hash._support.checks import as_generator, check_flag, check_integer
from mgbo_hash._support.progress import stage
from mgbo_hash.features.links import read_graph, read_node_links
from mgbo_hash.hashers.anchors.graph import learn_anchor_graph
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.continuity import check_code_space, check_rows_are_covered, fit_landmarks
from mgbo_hash.hashers.encoding import encode
from mgbo_hash.hashers.estimator import fit_estimator
from mgbo_hash.hashers.extension import check_anchors, check_hash_function
from mgbo_hash.hashers.graph.given import learn_given_graph
from mgbo_hash.hashers.graph.nodes import LinkHash, learn_nodes
from mgbo_hash.hashers.linear.hyperplanes import learn_hyperplanes
from mgbo_hash.hashers.records import Inputs, Learned
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.metrics import link_scorer
from mgbo_hash.optimize.result import signs
from mgbo_hash.optimize.solver import check_size

AFFINITIES = ("anchors", "linear", "precomputed")
# Limits far above real use.
MAX_NEIGHBORS = 256
MAX_DIFFUSION = 100_000


class SpectralHashing(BaseHashing):
    r"""Binary codes under which similar rows are near each other, learned without labels.

    For a normalised affinity A of the n rows, it finds r balanced, uncorrelated bits by

    .. math:: \max_B \operatorname{tr}(B^T A B) \quad \text{s.t.} \quad
        B_{ij} = \pm 1, \; B^T B = n I, \; B^T e = 0

    Parameters
    ----------
    n_bits : int, default=32
        At most 4,096.
    affinity : {"anchors", "linear", "precomputed"} or callable, default="anchors"
        - "anchors" is a neighbourhood graph, for finding items of the same kind.
        - "linear" is the inner product of the centred rows, for finding the true nearest
          neighbours.
        - "precomputed" is for items that are known only by their links. `fit` takes a
          non-negative (n, n) matrix, and `transform` takes the (m, n) links from any nodes to the
          training nodes. See the notes below.
        - A callable gets the training rows as they were given, after ``max_samples``, and returns
          a symmetric, non-negative (n, n) matrix, sparse or dense. Kernel ridge regression then
          encodes new rows.
    n_neighbors : int or "auto", default="auto"
        The anchors that each row is linked to; at most 256, and capped by the anchors. "auto" is
        10, and down to 3 if the anchors are few.
    diffusion : int or "auto", default="auto"
        How the codes are smoothed over the graph. That brings whole clusters together, which raises
        MAP, at the price of correlated bits. "auto" is a neighbour embedding in the manner of
        t-SNE, which smooths less among many small clusters. A number is that many steps of
        diffusion, and 0 leaves the training codes unsmoothed.
    hash_function : "auto" or estimator, default="auto"
        "auto" follows the affinity. A scikit-learn regressor or classifier is cloned, and fitted
        to centred and scaled rows, with the codes that "auto" would give them as its targets.
    rho : float, default=10.0
        The weight of the penalty that pulls the relaxed codes to -1 and +1, relative to the
        objective. A lower one favours the objective, and leaves more to the repair.
    gamma : float, default=0.2
        The smoothing of that penalty. Above about ``1 / sqrt(n_samples)``, only ``rho / gamma``
        matters.
    max_iter : int, default=500
        The most iterations of the solver.
    tol : float or None, default=None
        The gradient norm that ends a stage of the solver that has not settled first. None
        means ``1e-5 * sqrt(n_samples)``.
    init : {"relaxed", "random"}, default="relaxed"
        The solver's start: the optimum without the binary constraint, or a random point.
    continuation : bool, default=True
        Raise rho in stages. With False, ``init="random"`` and ``repair=False``, the solver is
        Algorithm 1 as published. The paper's rho is ours times the objective's norm.
    repair : bool or "exact", default=True
        Flip cheap bits of the rounded codes until they are balanced and nearly orthogonal; exactly
        so where that costs little. "exact" tries that at any size, and warns if it fails.
    n_anchors : int or "auto", default="auto"
        At most 20,000, and capped by the distinct rows. "auto" is 2/3 of the rows, up to 4,000.
    n_components : int or "auto", default="auto"
        The principal directions that are kept, at most 8,192. "auto" chooses by their variance.
    metric : {"auto", "euclidean", "cosine"}, default="auto"
        "auto" is cosine for wide data that are mostly zeros, such as text, and else Euclidean.
        Columns keep their proportions, so standardise a table whose units differ.
    max_samples : int, float or None, default=None
        Fit on a random subset of this many rows, or this fraction of them.
    warm_start : bool, default=False
        A fit of a fitted model learns afresh from the rows that it is given, but in the old model's
        code space, so that stored codes stay valid. The columns must keep their meaning, and the
        rows must include every kind of row that the old model knew. A clone always starts cold.
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False
        Show each stage of the fit with its time.

    Attributes
    ----------
    training_codes_ : int8 ndarray of shape (n_training_rows, n_bits)
        The solver's B. The constraints apply to these. They do not hold for `transform`.
    training_indices_ : ndarray of shape (n_training_rows,), or None
        The rows that ``max_samples`` chose, or None if all were used.
    violation_ : named tuple
        ``balance`` and ``orthogonality`` of ``training_codes_``.
    objective_ : float
        ``1 + f / n_bits``, for their objective f at unit norm. Random codes get nearly 1.
    n_iter_ : int
    history_ : dict of ndarrays of shape (n_iter_,)
        As in `mgbo_hash.optimize.Result`; its "objective" is f at the iterate, before rounding.
    scaler_, hash_function_, landmarks_ : objects
        The stored encoder. What is in them is not part of the interface.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.
    format_version_ : int

    See Also
    --------
    SupervisedDiscreteHashing : Codes from labels.
    BinaryOrthogonalHashing : Codes from an objective of your own.
    HammingNeighbors : An index for these codes.

    Notes
    -----
    With ``affinity="precomputed"``:

    - A directed graph counts as ``A + A.T``, and the diagonal is ignored.
    - Let S be ``training_codes_`` after ``diffusion`` steps of a lazy random walk. "auto" takes
      steps only if they help to predict held-out links, as where bits outnumber the communities.
    - `fit_transform` gives the nodes' own codes, the signs of S. `transform` gives the signs of
      ``links @ (S / sqrt(degrees))``, so the two differ in some bits.
    - Nodes without links share one code, far from the others. ``violation_`` and ``objective_``
      leave them out.
    - ``n_neighbors``, ``n_anchors``, ``n_components`` and ``metric`` describe features, and are
      ignored. ``hash_function``, ``max_samples`` and ``warm_start`` are refused.

    References
    ----------
    .. [1] L. Xiao, Y. Qian and S. Pan, "A relaxation method for binary orthogonal optimization
       problems with its applications", arXiv:2308.10506.
    .. [2] Y. Weiss, A. Torralba and R. Fergus, "Spectral hashing", NIPS 2008.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> hasher = SpectralHashing(16, random_state=0).fit(X)
    >>> hasher.transform(X).shape, hasher.score(X, y) > 0.7
    ((1797, 16), True)
    """

    # Under metadata routing, `links` reaches `fit` without a call to `set_fit_request`.
    __metadata_request__fit = {"links": True}  # noqa: RUF012

    def __init__(
        self,
        n_bits: int = 32,
        *,
        affinity: str | Callable[[Any], Any] = "anchors",
        n_neighbors: int | str = "auto",
        diffusion: int | str = "auto",
        hash_function: str | BaseEstimator = "auto",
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
        warm_start: bool = False,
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
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.diffusion = diffusion
        self.hash_function = hash_function
        self.n_anchors = n_anchors
        self.warm_start = warm_start

    @serial_blas
    def fit(
        self, X: MatrixLike, y: MatrixLike | None = None, *, links: MatrixLike | None = None
    ) -> Self:
        """Learn codes for the rows of X, and a hash function that extends them to any row.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : ignored
        links : array-like or sparse matrix of shape (n_samples,) or (n_samples, n_groups), optional
            Rows that are known to be alike: each row's group, with -1 for none; or non-negative
            weights, with a column for each pair or group. Only the ratios of the weights count.
            Rows that share no group may be alike too. It needs ``affinity="anchors"`` or a
            callable.

        Returns
        -------
        self
        """
        self._replace_fitted(**self._draft()._fit(X, y, self._previous(), links))
        return self

    def fit_transform(
        self, X: MatrixLike, y: MatrixLike | None = None, *, links: MatrixLike | None = None
    ) -> np.ndarray:
        """Fit, and encode the training rows.

        With ``affinity="precomputed"`` these are the nodes' own codes: ``training_codes_``, after
        any smoothing. Otherwise they are what `transform` gives.

        Parameters
        ----------
        X, y, links
            As in `fit`.

        Returns
        -------
        int8 ndarray of shape (n_samples, n_bits)
        """
        self.fit(X, y, links=links)
        if isinstance(self.hash_function_, LinkHash):
            return signs(self.hash_function_.node_codes)
        return self.transform(X)

    def score(
        self, X: MatrixLike, y: MatrixLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The mean average precision when each row of X queries the others, as in `map_scorer`.

        With ``affinity="precomputed"`` and no labels, it is `link_scorer` instead.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : labels, or None, default=None
            With None, a row's nearest Euclidean neighbours, or its links, are the relevant ones.
        sample_weight : array-like of shape (n_samples,) or None, default=None
            The weights of the queries.

        Returns
        -------
        float
        """
        if self._is_precomputed() and y is None:
            return link_scorer(self, X, sample_weight=sample_weight)
        return super().score(X, y, sample_weight)

    def _is_precomputed(self) -> bool:
        return isinstance(self.affinity, str) and self.affinity == "precomputed"

    def _fit(
        self, X: MatrixLike, y: MatrixLike | None, previous: Any, links: MatrixLike | None = None
    ) -> dict[str, Any]:
        if links is not None:
            self._check_links_can_help()
        if self._is_precomputed():
            return self._fit_graph(X)
        return super()._fit(X, y, previous, links)

    def _fit_graph(self, X: Any) -> dict[str, Any]:
        """All fitted attributes, for an (n, n) matrix of links."""
        self._check_params()
        self._check_graph_params()
        rng = as_generator(self.random_state)
        if sparse.issparse(X):  # It may be tiny, and yet have very many nodes.
            remedy = "Lower n_bits, or number the nodes without gaps."
            check_size(X.shape[0], self.n_bits, np.float32, remedy)
        with stage("reading the graph", self.verbose):
            graph = read_graph(self, X)
        solution, hash_function = learn_nodes(graph, Steps(self, rng), diffusion=self.diffusion)
        return {
            **vars(self),
            **solution._asdict(),
            "hash_function_": hash_function,
            "scaler_": None,
            "landmarks_": None,
            "training_indices_": None,
        }

    def _encode(self, X: MatrixLike, *, as_codes: bool) -> np.ndarray:
        check_is_fitted(self)
        if isinstance(self.hash_function_, LinkHash):
            return self.hash_function_.encode(read_node_links(self, X), as_codes=as_codes)
        return super()._encode(X, as_codes=as_codes)

    def _learn(self, inputs: Inputs, steps: Steps) -> Learned:
        rng = steps.rng
        if inputs.previous is not None:
            check_rows_are_covered(inputs)
        is_own = isinstance(self.hash_function, str)
        if callable(self.affinity):
            solution, hash_function = learn_given_graph(
                inputs,
                steps,
                affinity=self.affinity,
                diffusion=self.diffusion,
                kind="rbf" if is_own else self.hash_function,
                n_anchors=self.n_anchors,
            )
        elif self.affinity == "anchors":
            solution, hash_function = learn_anchor_graph(
                inputs,
                steps,
                n_anchors=self.n_anchors,
                n_neighbors=self.n_neighbors,
                diffusion=self.diffusion,
            )
        else:
            solution, hash_function = learn_hyperplanes(inputs, steps)

        if not is_own and not callable(self.affinity):  # The user's estimator imitates ours.
            with stage("estimator", self.verbose):
                targets = encode(inputs.scaled, hash_function, self.n_bits, as_codes=True)
                hash_function = fit_estimator(self.hash_function, inputs.scaled, targets, rng)
        if inputs.previous is not None:
            check_code_space(inputs, hash_function, rng)
        return Learned(solution, hash_function, {"landmarks_": fit_landmarks(inputs.scaled)})

    def _check_warm_start(self, previous: Any) -> None:
        super()._check_warm_start(previous)
        if isinstance(previous.hash_function_, LinkHash):
            raise ValueError(
                "warm_start cannot go on from a model of links to one of features. Set "
                "warm_start=False, and encode afresh."
            )
        self._check_same_columns(previous, "Without labels")

    def _check_params(self) -> None:
        super()._check_params()
        check_anchors(self.n_anchors)
        check_flag("warm_start", self.warm_start)
        check_hash_function(self.hash_function, "auto")
        is_named = isinstance(self.affinity, str) and self.affinity in AFFINITIES
        if not is_named and not callable(self.affinity):
            raise ValueError(
                "affinity must be 'anchors', 'linear', 'precomputed' or a function from the rows "
                f"to their (n, n) affinity matrix; got {self.affinity!r}."
            )
        check_integer("n_neighbors", self.n_neighbors, 1, MAX_NEIGHBORS, also=["auto"])
        check_integer("diffusion", self.diffusion, 0, MAX_DIFFUSION, also=["auto"])

    def _check_links_can_help(self) -> None:
        if self._is_precomputed():
            raise ValueError(
                "With affinity='precomputed', X holds the links, so links must be None. Add the "
                "linked pairs to X."
            )
        if isinstance(self.affinity, str) and self.affinity == "linear":
            raise ValueError(
                "links gain nothing with affinity='linear', whose planes are tuned to find the "
                "nearest rows. Use affinity='anchors', or leave links out."
            )

    def _check_graph_params(self) -> None:
        if not isinstance(self.hash_function, str):
            raise ValueError(
                "With affinity='precomputed', hash_function must be 'auto': an estimator needs "
                "features to learn from. If the nodes have features, pass those as X, and give "
                "the graph through a callable affinity."
            )
        if self.max_samples is not None:
            raise ValueError(
                "With affinity='precomputed', max_samples must be None: a node is encoded from "
                "its neighbours' codes, so every node needs one. Pass a subgraph instead."
            )
        if self.warm_start:
            raise ValueError(
                "With affinity='precomputed', warm_start must be False: the columns of X are the "
                "nodes, and change with the graph. Encode new nodes with transform."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._is_precomputed()
        tags.input_tags.positive_only = self._is_precomputed()
        return tags
