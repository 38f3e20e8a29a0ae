"""The training set of a supervised fit: its labels, their weights, and the codes of its classes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.checks import check_real
from mgbo_hash._support.class_names import places_among
from mgbo_hash._support.labels import class_sizes, labels_per_row
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.records import TrainingRows


@dataclass(frozen=True)
class TrainingSet:
    """n rows and their (n, n_classes) labels.

    Where a label was guessed, ``labels`` has the likeliest class, and ``probabilities`` has the
    probability of each. Elsewhere the two are the same.
    """

    rows: TrainingRows
    labels: sparse.csr_array
    probabilities: sparse.csr_array

    @property
    def points(self) -> np.ndarray:
        """The (n, d) principal components of the rows."""
        return self.rows.reduced.points

    @property
    def labelled(self) -> np.ndarray | slice:
        """The rows that have a label. In a regression, the others would pass for a class."""
        has_label = labels_per_row(self.labels) > 0
        return slice(None) if has_label.all() else np.flatnonzero(has_label)

    def subset(self, rows: np.ndarray | slice) -> "TrainingSet":
        """Some of the rows."""
        return TrainingSet(self.rows.subset(rows), self.labels[rows], self.probabilities[rows])

    def rarest_labels(self) -> np.ndarray:
        """One class for each row. Every row must have a label."""
        by_size = np.argsort(class_sizes(self.labels), kind="stable")
        ranks = np.argsort(by_size)[self.labels.indices]
        return by_size[np.minimum.reduceat(ranks, self.labels.indptr[:-1])]


@dataclass(frozen=True)
class Codebook:
    """Real-valued (n_classes, n_bits) codes. A row's code is a blend of those of its classes.

    With ``detail``, the row adds a part of its own: ``own_planes(own(point))``.
    """

    class_codes: np.ndarray
    own: Reduction | None = None
    own_planes: LinearHash | None = None

    def values(self, data: TrainingSet) -> np.ndarray:
        """The (n, n_bits) values whose signs are the codes of some training rows."""
        if self.own is None or self.own_planes is None:
            return data.probabilities.power(2) @ self.class_codes
        return data.probabilities @ self.class_codes + self.own_planes(self.own(data.points))


def label_factor(labels: sparse.csr_array) -> sparse.csr_array:
    """The solver's F: Y at unit spectral norm, where small classes count as much as large ones."""
    n_labels = np.maximum(labels_per_row(labels), 1).astype(np.float32)
    return sparse.csr_array(labels / np.sqrt(class_sizes(labels)) / np.sqrt(n_labels)[:, None])


def check_class_weight(class_weight: object) -> None:
    """Require None, "balanced", or a mapping from classes to weights."""
    is_balanced = isinstance(class_weight, str) and class_weight == "balanced"
    if class_weight is None or is_balanced:
        return
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    for label, weight in class_weight.items():
        check_real(f"class_weight[{label!r}]", weight, allow_zero=True)


def sample_weights(
    class_weight: Any,
    classes: list[Any],
    labels: sparse.csr_array,
    sampling_rates: np.ndarray | float = 1.0,
) -> np.ndarray | None:
    """The weight of each row of the (n, n_classes) labels, up to 1; or None if all are equal.

    A row with several labels gets the mean of their weights. ``sampling_rates`` are the fractions
    of each class that these rows are: a sample that favours a class does part of a weight's work.
    """
    if class_weight is None:
        return None
    if isinstance(class_weight, str):
        of_classes = 1 / np.maximum(class_sizes(labels), 1)
    else:
        of_classes = _weights_of(classes, class_weight) / sampling_rates
    of_rows = labels @ of_classes / np.maximum(labels_per_row(labels), 1)
    if not of_rows.any():
        raise ValueError("class_weight gives every class of y a weight of zero.")
    if np.ptp(of_classes) == 0:
        return None
    return (of_rows / of_rows.max()).astype(np.float32)


def _weights_of(classes: list[Any], class_weight: Mapping[Any, float]) -> np.ndarray:
    places = places_among(list(class_weight), classes)
    is_class = places >= 0
    # As in scikit-learn, a spare key is harmless only if every class has a weight.
    if not is_class.all() and np.count_nonzero(is_class) < len(classes):
        raise ValueError(
            f"class_weight names {list(class_weight)[is_class.argmin()]!r}, which is no class "
            f"of y. Its classes begin {classes[:5]}."
        )
    weights = np.ones(len(classes))
    weights[places[is_class]] = np.array(list(class_weight.values()))[is_class]
    return weights
