"""The out-of-sample extension: a hash function of the user's choice, fitted to given codes."""

import numpy as np
from sklearn.base import BaseEstimator, is_classifier, is_regressor

from mgbo_hash._support.checks import check_integer
from mgbo_hash.hashers.encoding import HashFunction
from mgbo_hash.hashers.estimator import fit_estimator
from mgbo_hash.hashers.linear.ridge import fit_linear
from mgbo_hash.hashers.rbf import fit_rbf_hash
from mgbo_hash.hashers.records import TrainingRows
from mgbo_hash.optimize.result import signs

# Far above real use. Time and memory can grow as its square.
MAX_ANCHORS = 20_000
# In a kernel regression, more anchors than this cost much more time than they add quality.
AUTO_ANCHORS = 2000


def fit_hash_function(
    kind: str | BaseEstimator,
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


def check_anchors(n_anchors: object) -> None:
    """Require a number of anchors, or "auto"."""
    check_integer("n_anchors", n_anchors, 1, MAX_ANCHORS, also=["auto"])


def rbf_anchor_count(n_anchors: int | str, n_rows: int) -> int:
    """The anchors of an RBF hash function: unless told, half of the rows."""
    return min(max(n_rows // 2, 100), AUTO_ANCHORS) if isinstance(n_anchors, str) else n_anchors


def check_hash_function(given: object, *names: str) -> None:
    """Require one of the names, or a scikit-learn regressor or classifier."""
    is_name = isinstance(given, str)
    if (is_name and given in names) or _is_predictor(given):
        return
    error = ValueError if is_name else TypeError
    raise error(
        f"hash_function must be {', '.join(map(repr, names))} or a scikit-learn regressor "
        f"or classifier; got {given!r}."
    )


def _is_predictor(given: object) -> bool:
    if isinstance(given, type) or not (hasattr(given, "fit") and hasattr(given, "get_params")):
        return False
    # Some, such as a stack of estimators, have no `predict` until they are fitted.
    return hasattr(given, "predict") or is_regressor(given) or is_classifier(given)
