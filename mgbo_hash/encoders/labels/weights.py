"""Sample weights from ``class_weight``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.checks import check_real
from mgbo_hash._support.class_names import places_among
from mgbo_hash._support.labels import Labels, class_sizes


def check_class_weight(class_weight: Any) -> None:
    """Require None, "balanced", or a mapping from classes to weights."""
    if isinstance(class_weight, Mapping):
        for label, weight in class_weight.items():
            check_real(f"class_weight[{label!r}]", weight, allow_zero=True)
    elif class_weight is not None and (
        not isinstance(class_weight, str) or class_weight != "balanced"
    ):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")


def sample_weights(class_weight: Any, read: Labels, labels: sparse.csr_array) -> np.ndarray | None:
    """The weight of each row of ``labels``, which are those that were read and any guessed ones.

    A row with several labels gets their mean. Equal weights are None.
    """
    if class_weight is None:
        return None
    if isinstance(class_weight, str):
        weights = 1 / np.maximum(class_sizes(labels), 1)
    else:
        places = places_among(list(class_weight), read.keys())
        # As in scikit-learn, a spare key is harmless only if every class has a weight.
        if (places < 0).any() and np.count_nonzero(places >= 0) < labels.shape[1]:
            raise ValueError(
                f"class_weight names {list(class_weight)[places.argmin()]!r}, which is no class "
                f"of y. Its classes begin {read.keys()[:5]}."
            )
        weights = np.ones(labels.shape[1])
        weights[places[places >= 0]] = np.array(list(class_weight.values()))[places >= 0]
    rows = labels @ weights / np.maximum(np.diff(labels.indptr), 1)
    if not rows.any():
        raise ValueError("class_weight gives every class of y a weight of zero.")
    return None if np.ptp(weights) == 0 else (rows / rows.max()).astype(np.float32)


def resampled_rows(sample_weight: np.ndarray, size: int) -> np.ndarray:
    """Row numbers, each about as often as its weight says, for a fit that takes no weights."""
    ends = sample_weight.cumsum(dtype=np.float64)
    return ends.searchsorted((np.arange(size) + 0.5) / size * ends[-1])
