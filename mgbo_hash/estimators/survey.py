"""Choosing the geometry that suits the training rows: text or not, and columns even or not."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash.estimators.kernels import nearest_anchors
from mgbo_hash.estimators.sampling import distinct_rows, random_rows
from mgbo_hash.estimators.scaling import Scaler, fit_scaler

# Rows from which the centre, the scale and the kind of data are judged.
SURVEY_ROWS = 2048
# Data at least this wide, with at most this share of non-zeros, are treated as text.
TEXT_WIDTH, TEXT_DENSITY = 256, 0.05
# Columns are evened out only if that puts this many more neighbours in the right class.
EVEN_COLUMNS_GAIN = 0.02


def prepare(
    X: Any, labels: sparse.csr_array | None, metric: str, rng: np.random.Generator
) -> tuple[Any, Scaler]:
    """X in the form that suits its values, whichever way they came stored, and its scaler."""
    survey = random_rows(X.shape[0], SURVEY_ROWS, rng)
    density = (X[survey] != 0).sum() / (len(survey) * X.shape[1])
    is_text = bool(X.shape[1] >= TEXT_WIDTH and density <= TEXT_DENSITY)
    if is_text and not sparse.issparse(X):
        X = sparse.csr_array(X.astype(np.float32) if X.dtype == np.float16 else X)
    cosine = metric == "cosine" or (metric == "auto" and is_text)
    scaler = fit_scaler(X, survey, cosine=cosine)
    if labels is not None and metric == "auto" and not sparse.issparse(X):
        # Pixels and embeddings share a unit; the columns of a table seldom do. The labels can tell.
        even = fit_scaler(X, survey, cosine=False, by_column=True)
        before, after = (_purity(one(X[survey]), labels[survey], rng) for one in (scaler, even))
        scaler = even if after > before + EVEN_COLUMNS_GAIN else scaler
    return X, scaler


def _purity(rows: np.ndarray, labels: sparse.csr_array, rng: np.random.Generator) -> float:
    """How often a row shares a label with each of its three nearest rows."""
    distinct = distinct_rows(rows, rng)[0]
    rows, labels = rows[distinct], labels[distinct]
    queries = random_rows(len(rows), SURVEY_ROWS // 4, rng)
    others = nearest_anchors(rows[queries], rows, min(4, len(rows)))[0][:, 1:]
    shared = labels[np.repeat(queries, others.shape[1])] * labels[others.ravel()]
    return np.count_nonzero(shared.sum(axis=1)) / max(others.size, 1)
