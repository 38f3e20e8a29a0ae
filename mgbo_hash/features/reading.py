"""Whatever holds the user's rows, as an array or a CSR matrix of real numbers."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.blocks import row_blocks
from mgbo_hash._support.containers import (
    as_matrix,
    check_no_vector_column,
    is_foreign,
    is_pandas,
    is_real,
    widen,
)
from mgbo_hash.features.rows import check_finite
from mgbo_hash.features.sampling import BLOCK_VALUES


def read_rows(estimator: BaseEstimator, X: MatrixLike, *, reset: bool, min_rows: int = 1) -> Any:
    """X in its own dtype, so that it is never copied whole. `check_all_finite` looks for NaN."""
    X = as_matrix(X, "X")
    is_array = type(X) in (np.ndarray, np.memmap) and X.ndim == 2 and is_real(X.dtype)
    if is_array and len(X) >= min_rows and X.size:
        # scikit-learn's checks would be a good part of the time for one row.
        is_known = not reset and X.shape[1] == estimator.n_features_in_
        if is_known and not hasattr(estimator, "feature_names_in_"):
            return np.asarray(X)
        return validate_data(estimator, np.asarray(X), reset=reset, skip_check_array=True)
    if isinstance(X, np.ndarray) and X.ndim == 1:  # scikit-learn would print all its values.
        raise ValueError(
            f"Expected 2D array, got 1D array of shape {X.shape} instead. Reshape your data: "
            "X[None] if it is one row, or X[:, None] if it is one feature."
        )
    try:
        return _validate(estimator, X, reset, min_rows)
    except (TypeError, ValueError):
        check_no_vector_column(X, "X")
        raise


def _validate(estimator: BaseEstimator, X: MatrixLike, reset: bool, min_rows: int) -> Any:
    X = validate_data(
        estimator,
        X,
        reset=reset,
        accept_sparse="csr",
        dtype=None if _has_foreign_dtype(X) else "numeric",
        ensure_all_finite=False,
        ensure_min_samples=min_rows,
    )
    if X.dtype.kind == "O":
        X = X.astype(np.float64)
    if not is_real(X.dtype):
        raise TypeError(f"X must hold real numbers; got dtype {X.dtype}.")
    return X


def _has_foreign_dtype(X: Any) -> bool:
    dtypes = X.dtypes if is_pandas(X) and X.ndim == 2 else [getattr(X, "dtype", None)]
    return any(is_foreign(dtype) for dtype in dtypes)


def check_all_finite(X: Any) -> None:
    """Refuse NaN and infinity, a block at a time."""
    values = X.data[:, None] if sparse.issparse(X) else X
    for part in row_blocks(len(values), BLOCK_VALUES // values.shape[1]):
        check_finite(widen(values[part]))
