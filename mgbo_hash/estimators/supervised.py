"""Hashing with labels."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from mgbo_hash._checks import check_option, check_real
from mgbo_hash._labels import Labels
from mgbo_hash._progress import stage
from mgbo_hash.estimators.anchors import find_anchors
from mgbo_hash.estimators.base import BaseHashing
from mgbo_hash.estimators.hash_functions import HashFunction
from mgbo_hash.estimators.prototypes import class_prototypes, tag_prototypes
from mgbo_hash.estimators.reduction import Dimensions
from mgbo_hash.estimators.regression import fit_estimator, fit_linear, fit_rbf, match_bit_rates
from mgbo_hash.optimize.result import signs

DIMENSIONS = Dimensions(least=64, most=256, share=0.9)
# Past this many classes, a score for each costs too much; in sparse data, each is a whole solve.
MAX_SCORED_CLASSES, MAX_SPARSE_SCORED_CLASSES = 2048, 256


class SupervisedDiscreteHashing(BaseHashing):
    """Binary codes under which rows that share a label are near each other.

    It minimises ``||Y - BW||^2 + delta ||W||^2`` over W and over balanced, uncorrelated codes B,
    with Y's columns divided by the root of the class size, and then learns to predict the codes.

    Parameters
    ----------
    n_bits : int, default=32
        At most 4,096.
    hash_function : "rbf", "linear" or estimator, default="rbf"
        Ridge regression on Gaussian similarities to anchors, or on the features as in the paper.
        A scikit-learn regressor or classifier is cloned, and fitted to centred and scaled rows.
    targets : {"prototypes", "codes"}, default="prototypes"
        What the hash function learns: the part of B that the labels explain, or B itself as in the
        paper. The rest of B is noise within each class.
    alpha : float, default=1.0
        The ridge of the "rbf" and "linear" hash functions, as a multiple of its usual strength.
    delta : float, default=1.0
        The ridge of the label regression. For orthogonal B it only rescales the objective, so it
        acts on the prototypes alone, where it damps rare labels.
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
    repair : bool, default=True
        Flip cheap bits of the rounded codes until they are balanced and nearly orthogonal.
    n_anchors : int or "auto", default="auto"
        At most 20,000, and capped by the distinct rows. "auto" is half the rows, up to 2,000.
    n_components : int or "auto", default="auto"
        The principal directions that are kept, at most 8,192. "auto" chooses by their variance.
    metric : {"auto", "euclidean", "cosine"}, default="auto"
        "auto" is cosine for wide data that are mostly zeros, such as text, and else Euclidean.
        It changes its mind, or evens out the columns' spreads, if that clearly suits the labels.
    max_samples : int, float or None, default=None
        Fit on a random subset of this many rows, or this share of them, that keeps every class.
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False
        Show each stage of the fit with its time.

    Attributes
    ----------
    training_codes_ : int8 ndarray of shape (n_training_rows, n_bits)
        The solver's B. The constraints hold for these, and only roughly for `transform`.
    training_indices_ : ndarray of shape (n_training_rows,), or None
        The rows that ``max_samples`` chose, or None if all were used.
    violation_ : named tuple
        ``balance`` and ``orthogonality`` of ``training_codes_``.
    objective_ : float
        ``1 + f / n_bits``, for their objective f at unit norm. Random codes get nearly 1.
    n_iter_ : int
    history_ : dict of ndarrays of shape (n_iter_,)
        As in `mgbo_hash.optimize.Result`; its "objective" is f at the iterate, before rounding.
    scaler_, hash_function_ : objects
        The stored encoder. What is in them is not part of the interface.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.
    format_version_ : int

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> hasher = SupervisedDiscreteHashing(16, random_state=0).fit(X[::2], y[::2])
    >>> hasher.transform(X).shape, hasher.score(X[1::2], y[1::2]) > 0.95
    ((1797, 16), True)
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        hash_function: Any = "rbf",
        targets: str = "prototypes",
        alpha: float = 1.0,
        delta: float = 1.0,
        rho: float = 10.0,
        gamma: float = 0.2,
        max_iter: int = 500,
        tol: float | None = None,
        repair: bool = True,
        n_anchors: int | str = "auto",
        n_components: int | str = "auto",
        metric: str = "auto",
        max_samples: int | float | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits = n_bits
        self.hash_function = hash_function
        self.targets = targets
        self.alpha = alpha
        self.delta = delta
        self.rho = rho
        self.gamma = gamma
        self.max_iter = max_iter
        self.tol = tol
        self.repair = repair
        self.n_anchors = n_anchors
        self.n_components = n_components
        self.metric = metric
        self.max_samples = max_samples
        self.random_state = random_state
        self.verbose = verbose

    def _learn(self, X: Any, labels: Any, rng: np.random.Generator) -> HashFunction:
        codes = self._solve(_label_factor(labels), rng)

        n_labels = np.diff(labels.indptr)
        if not n_labels.all():  # Rows with no label would pass for one more class.
            rows = np.flatnonzero(n_labels)
            X, labels, codes = X[rows], labels[rows], codes[rows]
        is_single_label = n_labels.max() == 1
        targets, class_codes = codes, None
        if self.targets == "prototypes" and is_single_label:
            class_codes = class_prototypes(labels, codes, self.delta)
            targets = signs(class_codes)[labels.indices]
        elif self.targets == "prototypes":
            targets = signs(labels @ tag_prototypes(labels, codes, self.delta, rng))

        if self.hash_function == "rbf":
            one_hot = labels if is_single_label else None
            return self._learn_rbf(X, one_hot, targets, class_codes, rng)
        with stage("hash function", self.verbose):
            if self.hash_function != "linear":
                return fit_estimator(self.hash_function, X, self.scaler_, targets, rng)
            linear = fit_linear(X, self.scaler_, targets, self.alpha)
            if self.targets == "codes":
                return linear
            return match_bit_rates(linear, X, self.scaler_, targets, rng)

    def _learn_rbf(
        self,
        X: Any,
        one_hot: Any,
        targets: Any,
        class_codes: np.ndarray | None,
        rng: np.random.Generator,
    ) -> HashFunction:
        reduction, points = self._reduce(X, DIMENSIONS, rng, for_anchors=True)
        with stage("anchors", self.verbose):
            count = self._anchor_count(max(len(points) // 2, 100))
            anchors = find_anchors(points, count, rng, None if one_hot is None else one_hot.indices)
        with stage("hash function", self.verbose):
            most = MAX_SPARSE_SCORED_CLASSES if sparse.issparse(X) else MAX_SCORED_CLASSES
            if class_codes is not None and len(class_codes) <= most:
                targets = one_hot
            else:
                class_codes = None
            return fit_rbf(
                X, self.scaler_, reduction, points, anchors, targets, class_codes, self.alpha, rng
            )

    def _read_labels(self, y: Any, n_rows: int) -> sparse.csr_array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "Without labels, use SpectralHashing."
            )
        labels = Labels.read(y, "y", n_rows).indicator
        sizes = _class_sizes(labels)
        if not ((sizes > 0) & (sizes < np.count_nonzero(np.diff(labels.indptr)))).any():
            raise ValueError("y has only one class: all labelled rows have the same labels.")
        return labels[:, np.flatnonzero(sizes)]

    def _check_params(self) -> None:
        super()._check_params()
        self._check_hash_function("rbf", "linear")
        check_option("targets", self.targets, ("prototypes", "codes"))
        check_real("alpha", self.alpha, allow_zero=True)
        check_real("delta", self.delta, allow_zero=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _class_sizes(labels: sparse.csr_array) -> np.ndarray:
    return np.bincount(labels.indices, minlength=labels.shape[1]).astype(np.float32)


def _label_factor(labels: sparse.csr_array) -> sparse.csr_array:
    """Y, scaled so that small classes count as much as large ones, and to unit spectral norm."""
    n_labels = np.maximum(np.diff(labels.indptr), 1).astype(np.float32)
    return sparse.csr_array(labels / np.sqrt(_class_sizes(labels)) / np.sqrt(n_labels)[:, None])
