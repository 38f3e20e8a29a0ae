"""Choosing the geometry that suits the training rows: cosine or not, and columns even or not."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import euclidean_distances

from mgbo_hash.estimators.sampling import distinct_rows, random_rows
from mgbo_hash.estimators.scaling import Scaler, fit_scaler

# Rows from which the centre, the scale and the kind of data are judged.
SURVEY_ROWS = 2048
# Data at least this wide, with at most this share of non-zeros, are sparse however they are stored.
SPARSE_WIDTH, SPARSE_DENSITY = 256, 0.05
# The labels overrule the first choice only if this many more neighbours are in the right class.
CLEAR_GAIN = 0.02


def prepare(
    X: Any, labels: sparse.csr_array | None, metric: str, rng: np.random.Generator
) -> tuple[Any, Scaler]:
    """X in the form that suits its values, and its scaler."""
    survey = random_rows(X.shape[0], SURVEY_ROWS, rng)
    density = (X[survey] != 0).sum() / (len(survey) * X.shape[1])
    is_sparse = bool(X.shape[1] >= SPARSE_WIDTH and density <= SPARSE_DENSITY)
    if is_sparse and not sparse.issparse(X):
        X = sparse.csr_array(X.astype(np.float32) if X.dtype == np.float16 else X)
    cosine = metric == "cosine" or (metric == "auto" and is_sparse and _is_text(X[survey]))
    scalers = [fit_scaler(X, survey, cosine=cosine)]
    if labels is None or metric != "auto":
        return X, scalers[0]

    # Pixels and embeddings share a unit; the columns of a table seldom do. The labels can tell.
    scalers.append(fit_scaler(X, survey, cosine=False, by_column=True))
    if is_sparse:
        scalers.append(fit_scaler(X, survey, cosine=not cosine))
    purities = [_purity(scaler(X[survey]), labels[survey], rng) for scaler in scalers]
    purities[0] += CLEAR_GAIN
    return X, scalers[int(np.argmax(purities))]


def _is_text(rows: Any) -> bool:
    """False for a table: a few numeric columns that no row leaves empty, and the rest one-hot."""
    _, columns, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
    is_full = counts[columns] > 0.9 * rows.shape[0]
    return not (
        is_full.any() and np.count_nonzero(rows.data[~is_full] != 1) < 0.1 * (~is_full).sum()
    )


def _purity(rows: Any, labels: sparse.csr_array, rng: np.random.Generator) -> float:
    """How often a row shares a label with each of its three nearest rows."""
    distinct = distinct_rows(rows, rng)[0]
    rows, labels = rows[distinct], labels[distinct]
    queries = np.arange(len(distinct))[:: len(distinct) // 512 + 1]
    distances = euclidean_distances(rows[queries], rows, squared=True)
    others = np.argsort(distances, axis=1)[:, 1:4]
    shared = labels[np.repeat(queries, others.shape[1])] * labels[others.ravel()]
    return np.count_nonzero(shared.sum(axis=1)) / max(others.size, 1)
