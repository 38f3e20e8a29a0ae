"""Hashing with labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from mgbo_hash._support.aliases import MatrixLike, Seed
from mgbo_hash._support.alignment import check_aligned
from mgbo_hash._support.checks import check_flag, check_option, check_real
from mgbo_hash._support.class_names import sorted_classes
from mgbo_hash._support.labels import Labels, class_sizes, labels_per_row
from mgbo_hash._support.progress import stage
from mgbo_hash.features.sampling import rows_of_every_class
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.continuity import check_rows_are_covered, fit_landmarks
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.extension import (
    check_anchors,
    check_hash_function,
    fit_hash_function,
    rbf_anchor_count,
)
from mgbo_hash.hashers.labels.centers import start_from_centers
from mgbo_hash.hashers.labels.class_scores import fit_class_hash
from mgbo_hash.hashers.labels.detail import Description
from mgbo_hash.hashers.labels.prototypes import label_prototypes
from mgbo_hash.hashers.labels.spreading import predicted_labels, spread_labels
from mgbo_hash.hashers.labels.training import (
    Codebook,
    TrainingSet,
    check_class_weight,
    label_factor,
    sample_weights,
)
from mgbo_hash.hashers.labels.warm import continued_codebook, match_classes
from mgbo_hash.hashers.linear.hyperplanes import linear_factor
from mgbo_hash.hashers.linear.ridge import LinearHash, match_bit_rates
from mgbo_hash.hashers.rbf import RBFHash
from mgbo_hash.hashers.records import Inputs, Learned, Solution
from mgbo_hash.hashers.steps import Steps
from mgbo_hash.optimize import LowRank
from mgbo_hash.optimize.result import signs

# If more than this fraction of the rows have a class to themselves, y is no set of classes.
MAX_SINGLETON_FRACTION = 0.8
# Among fewer rows than this, that can happen by chance.
MIN_SUSPECT_ROWS = 30


class SupervisedDiscreteHashing(BaseHashing):
    r"""Binary codes under which rows that share a label are near each other.

    With Y's columns divided by the root of the class size, it solves this problem, and then learns
    to predict the codes:

    .. math:: \min_{B, W} \|Y - B W\|^2 + \delta \|W\|^2 \quad \text{s.t.} \quad
        B_{ij} = \pm 1, \; B^T B = n I, \; B^T e = 0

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
    detail : float, default=0.0
        From 0 to 1: how much of the code describes the row itself. At 0 a class keeps one code.
        Above it rows are ranked within a class, and classes that come after the fit are served.
    unlabeled : int, str, NaN or None, default=None
        The value in y that means "no label"; NaN stands for any missing value. The fit is then
        semi-supervised, and `score` and the scorers leave such rows out. With None, a -1
        that looks like such a mark is refused.
    class_weight : dict, "balanced" or None, default=None
        How much each class's rows count in the hash function. "balanced" makes all classes count
        equally. A dict's keys are classes or, for multilabel y, columns; one left out weighs 1.
    rho : float, default=10.0
        The weight of the penalty that pulls the relaxed codes to -1 and +1, relative to the
        objective.
    gamma : float, default=0.2
        The smoothing of that penalty.
    max_iter, tol, init, continuation, repair
        The solver's other settings, as in `SpectralHashing`.
    n_anchors : int or "auto", default="auto"
        At most 20,000, and capped by the distinct rows. "auto" is half the rows, up to 2,000.
    n_components : int or "auto", default="auto"
        The principal directions that are kept, at most 8,192. "auto" chooses by their variance.
    metric : {"auto", "euclidean", "cosine"}, default="auto"
        "auto" is cosine for wide data that are mostly zeros, such as text, and else Euclidean.
        It changes its mind, or evens out the columns' spreads, if that clearly suits the labels.
    max_samples : int, float or None, default=None
        Fit on a random subset of this many rows, or this fraction of them, that keeps every class.
        Rows are drawn in proportion to their ``class_weight``.
    warm_start : bool, default=False
        A fit of a fitted model learns afresh from the rows that it is given, but in the old model's
        code space, so that stored codes stay valid. Known classes keep their codes, and need rows
        again. With ``detail=0`` the columns may change. A clone always starts cold.
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool, default=False
        Show each stage of the fit with its time.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Sorted where they compare; for multilabel y, its columns. Dates become ``datetime64``, and
        other objects than numbers and strings become their ``str``.
    class_codes_ : int8 ndarray of shape (n_classes, n_bits)
        The code of each of ``classes_``, unless ``targets="codes"``. With ``detail``, it is only
        the class's part of a row's code.
    training_codes_, training_indices_, violation_, objective_, n_iter_, history_
        The solver's codes, their rows and its run, as in `SpectralHashing`.
    scaler_, hash_function_, prototypes_, detail_, landmarks_ : objects
        The stored encoder. What is in them is not part of the interface.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had column names.
    format_version_ : int

    See Also
    --------
    SpectralHashing : Codes without labels.
    HammingNeighbors : An index for these codes.

    References
    ----------
    .. [1] L. Xiao, Y. Qian and S. Pan, "A relaxation method for binary orthogonal optimization
       problems with its applications", arXiv:2308.10506.
    .. [2] F. Shen, C. Shen, W. Liu and H. T. Shen, "Supervised discrete hashing", CVPR 2015.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> hasher = SupervisedDiscreteHashing(16, random_state=0).fit(X[::2], y[::2])
    >>> hasher.transform(X).shape, hasher.score(X[1::2], y[1::2]) > 0.95
    ((1797, 16), True)
    """

    classes_: np.ndarray
    class_codes_: np.ndarray
    prototypes_: np.ndarray

    def __init__(
        self,
        n_bits: int = 32,
        *,
        hash_function: str | BaseEstimator = "rbf",
        targets: str = "prototypes",
        alpha: float = 1.0,
        delta: float = 1.0,
        detail: float = 0.0,
        unlabeled: Any = None,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.hash_function = hash_function
        self.targets = targets
        self.alpha = alpha
        self.delta = delta
        self.detail = detail
        self.unlabeled = unlabeled
        self.class_weight = class_weight
        self.n_anchors = n_anchors
        self.warm_start = warm_start

    def _learn(self, inputs: Inputs, steps: Steps) -> Learned:
        rng = steps.rng
        check_aligned(X=inputs.X, y=inputs.y)
        old_places = None if inputs.previous is None else match_classes(inputs)
        if inputs.previous is not None and self.detail:
            check_rows_are_covered(inputs)
        data = self._training_set(inputs, steps)
        description = None
        if self.detail:
            description = Description.fit(data.points, data.labels, float(self.detail))

        solution = self._solve_for_labels(data, description, steps)
        codes = solution.training_codes_
        if old_places is None:
            codebook = self._new_codebook(data, description, codes, rng)
        else:
            codebook = continued_codebook(inputs, old_places, data, description, rng)

        with stage("hash function", self.verbose):
            hash_function = self._fit_hash_function(data, codebook, codes, rng)
        attributes = self._class_attributes(inputs, codebook)
        attributes["landmarks_"] = fit_landmarks(inputs.scaled)
        return Learned(solution, hash_function, attributes)

    def _choose_sample(
        self, n_rows: int, size: int, labels: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Rows of every class, and more of those with a high ``class_weight``."""
        weights = sample_weights(self.class_weight, labels.keys(), labels.indicator)
        return rows_of_every_class(labels.indicator, size, rng, weights)

    def _training_set(self, inputs: Inputs, steps: Steps) -> TrainingSet:
        """The rows with their weights, and with a guess for each label that is missing."""
        rows = steps.training_rows(inputs.scaled)
        labels = inputs.labels.indicator
        probabilities = labels
        if self.unlabeled is not None and not labels_per_row(labels).all():
            points = rows.reduced.points
            with stage("spreading the labels", self.verbose):
                n_anchors = rbf_anchor_count(self.n_anchors, len(rows))
                probabilities = spread_labels(points, labels, n_anchors, steps.rng)
            labels = predicted_labels(probabilities, labels)
        rates = class_sizes(inputs.labels.indicator) / class_sizes(inputs.all_labels.indicator)
        weights = sample_weights(self.class_weight, inputs.labels.keys(), labels, rates)
        return TrainingSet(rows.weighted(weights), labels, probabilities)

    def _solve_for_labels(
        self, data: TrainingSet, description: Description | None, steps: Steps
    ) -> Solution:
        """Codes from which a linear map best recovers the labels, or else the descriptions."""
        n_rows, n_classes = data.labels.shape
        if description is not None:
            described = description(data.points, data.probabilities)
            objective = LowRank(linear_factor(described, copies=np.ones(n_rows)))
            return steps.solve(objective, n_rows)
        start = None
        if n_classes > self.n_bits:
            start = start_from_centers(data.points, data.labels, self.n_bits, steps.rng)
        return steps.solve(LowRank(label_factor(data.labels)), n_rows, start=start)

    def _new_codebook(
        self,
        data: TrainingSet,
        description: Description | None,
        codes: np.ndarray,
        rng: np.random.Generator,
    ) -> Codebook:
        """The part of the solver's (n, n_bits) codes that the labels, or descriptions, explain."""
        if description is not None:
            return description.codebook(data, codes, rng)
        rows = data.labelled
        return Codebook(label_prototypes(data.labels[rows], codes[rows], self.delta, rng))

    def _fit_hash_function(
        self, data: TrainingSet, codebook: Codebook, codes: np.ndarray, rng: np.random.Generator
    ) -> HashFunction:
        """Learn to predict the codebook's codes or, with ``targets="codes"``, the solver's."""
        n_anchors = rbf_anchor_count(self.n_anchors, len(data.rows))
        codes = codes[data.labelled]
        data = data.subset(data.labelled)
        if self.targets == "prototypes":
            if self.hash_function == "rbf":
                return fit_class_hash(
                    data, codebook, n_anchors=n_anchors, alpha=self.alpha, rng=rng
                )
            codes = signs(codebook.values(data))

        hash_function = fit_hash_function(
            self.hash_function,
            data.rows,
            codes,
            n_anchors=n_anchors,
            alpha=self.alpha,
            rng=rng,
            classes=data.rarest_labels(),
        )
        if self.targets == "prototypes" and isinstance(hash_function, LinearHash):
            drawn = data.rows.resampled()
            return match_bit_rates(hash_function, data.rows.scaled.subset(drawn), codes[drawn], rng)
        return hash_function

    def _class_attributes(self, inputs: Inputs, codebook: Codebook) -> dict[str, Any]:
        classes, order = sorted_classes(inputs.labels.keys())
        prototypes = codebook.class_codes
        attributes: dict[str, Any] = {"classes_": classes, "detail_": float(self.detail)}
        if self.targets == "prototypes":
            attributes["prototypes_"] = prototypes[order]
            attributes["class_codes_"] = signs(prototypes[order])
        return attributes

    def _read_labels(self, y: MatrixLike | None, n_rows: int) -> Labels:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "Without labels, use SpectralHashing."
            )
        labels = Labels.read(y, "y", n_rows, self.unlabeled)
        sizes = class_sizes(labels.indicator)
        n_labelled = np.count_nonzero(labels_per_row(labels.indicator))
        if n_labelled == 0:
            raise ValueError("No row of y has a label. Without labels, use SpectralHashing.")
        if not ((sizes > 0) & (sizes < n_labelled)).any():
            raise ValueError("y has only one class: all labelled rows have the same labels.")
        marker = labels.likely_marker() if self.unlabeled is None else None
        if marker is not None:
            raise ValueError(
                f"y holds {marker!r}, which often means that a row has no label. If it does, pass "
                f"unlabeled={marker!r}. If it is a class, pass a value that y lacks, such as "
                "unlabeled=float('nan')."
            )
        n_linked = np.count_nonzero(labels.indicator @ (sizes > 1))
        if n_labelled - n_linked > MAX_SINGLETON_FRACTION * max(n_rows, MIN_SUSPECT_ROWS):
            raise ValueError(
                f"Nearly each row of y has a class to itself ({len(sizes)} classes), so the labels "
                "link no rows. If y is continuous, bin it. If it holds identifiers, use "
                "SpectralHashing, or mark the rows that have no partner as unlabeled."
            )
        return labels.without_empty_columns()

    def _check_warm_start(self, previous: Any) -> None:
        super()._check_warm_start(previous)
        obstacle = self._warm_start_obstacle(previous)
        if obstacle is not None:
            raise ValueError(
                f"warm_start cannot keep the code space: {obstacle}. Set warm_start=False."
            )
        if self.detail:
            self._check_same_columns(previous, "With detail")

    def _warm_start_obstacle(self, previous: Any) -> str | None:
        if not hasattr(previous, "classes_"):
            return "the model has not kept the names of its classes"
        if self.targets == "codes" or not hasattr(previous, "prototypes_"):
            return "with targets='codes' a class has no code of its own to keep"
        if self.detail != previous.detail_:
            return f"detail has changed from {previous.detail_} to {self.detail}"
        if self.detail and not isinstance(previous.hash_function_, RBFHash):
            return "with detail, only hash_function='rbf' keeps a row's own part of its code apart"
        return None

    def _check_params(self) -> None:
        super()._check_params()
        check_anchors(self.n_anchors)
        check_flag("warm_start", self.warm_start)
        check_hash_function(self.hash_function, "rbf", "linear")
        check_class_weight(self.class_weight)
        check_option("targets", self.targets, ("prototypes", "codes"))
        check_real("alpha", self.alpha, allow_zero=True)
        check_real("delta", self.delta, allow_zero=True)
        check_real("detail", self.detail, allow_zero=True)
        if self.detail > 1:
            raise ValueError(f"detail must be from 0 to 1; got {self.detail!r}.")
        if np.ndim(self.unlabeled) or not isinstance(self.unlabeled, Hashable):
            raise TypeError(f"unlabeled must be one value, such as -1; got {self.unlabeled!r}.")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
