"""Sample weights from ``class_weight``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.checks import check_real
from mgbo_hash._support.class_names import places_among
from mgbo_hash._support.labels import class_sizes, labels_per_row


def check_class_weight(class_weight: Any) -> None:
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
