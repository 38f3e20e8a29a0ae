"""The out-of-sample extension: a hash function of the user's choice, fitted to given codes."""

from typing import Any

import numpy as np

from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.estimator import fit_estimator
from mgbo_hash.hashers.linear.regression import fit_linear
from mgbo_hash.hashers.rbf import fit_rbf_hash
from mgbo_hash.hashers.training import TrainingRows
from mgbo_hash.optimize.result import signs


def fit_hash_function(
    kind: Any,
    rows: TrainingRows,
    codes: np.ndarray,
    *,
    n_anchors: int,
    alpha: float,
    rng: np.random.Generator,
    classes: np.ndarray | None = None,
) -> HashFunction:
    """Learn to predict (n, n_bits) codes, which may be real-valued.

    ``kind`` is "rbf", "linear" or a scikit-learn estimator. ``classes`` is as in `fit_rbf_hash`.
    """
    if kind == "rbf":
        return fit_rbf_hash(rows, codes, n_anchors=n_anchors, alpha=alpha, rng=rng, classes=classes)
    if kind == "linear":
        return fit_linear(rows.scaled, codes, alpha, rows.sample_weight)
    drawn = rows.resampled()
    return fit_estimator(kind, rows.scaled.subset(drawn), signs(codes[drawn]), rng)
