"""Step 2: what a sample says of the data: sparse or not, and which geometries may suit them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from mgbo_hash._support.containers import widen
from mgbo_hash.features.sampling import distinct_rows, random_rows

# Rows from which the centre, the scale and the kind of data are judged.
SURVEY_ROWS = 2048
# Of wide dense data, only as many as hold this many values, but at least this many.
SURVEY_VALUES, MIN_SURVEY_ROWS = 2**21, 256
# Data at least this wide, with at most this fraction of non-zeros, are sparse however they are
# stored.
SPARSE_WIDTH, SPARSE_DENSITY = 256, 0.05

# "even" is Euclidean, after the columns have been given about equal spreads.
Geometry = Literal["euclidean", "cosine", "even"]


@dataclass(frozen=True)
class Survey:
    """X in the form that suits its values, the rows that were looked at, and the geometries.

    The first geometry is the choice without labels. Labels may prefer one of the others.
    """

    X: Any
    sample: np.ndarray
    geometries: list[Geometry]


def survey(X: Any, metric: str, rng: np.random.Generator) -> Survey:
    """Look at a random sample of the rows."""
    size = SURVEY_ROWS if sparse.issparse(X) else max(SURVEY_VALUES // X.shape[1], MIN_SURVEY_ROWS)
    X, sample = widen(X), random_rows(X.shape[0], min(size, SURVEY_ROWS), rng)
    density = (X[sample] != 0).sum() / (len(sample) * X.shape[1])
    is_sparse = bool(X.shape[1] >= SPARSE_WIDTH and density <= SPARSE_DENSITY)
    if is_sparse and not sparse.issparse(X):
        X = sparse.csr_array(X.astype(np.float32) if X.dtype == np.float16 else X)
    if metric != "auto":
        return Survey(X, sample, ["cosine" if metric == "cosine" else "euclidean"])
    # Pixels and embeddings share a unit; the columns of a table seldom do.
    if not is_sparse:
        return Survey(X, sample, ["euclidean", "even"])
    if _is_text(X[sample]):
        return Survey(X, sample, ["cosine", "even", "euclidean"])
    return Survey(X, sample, ["euclidean", "even", "cosine"])


def _is_text(rows: Any) -> bool:
    """False for a table: a few numeric columns that no row leaves empty, and the rest one-hot."""
    _, columns, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
    is_full = counts[columns] > 0.9 * rows.shape[0]
    return not (
        is_full.any() and np.count_nonzero(rows.data[~is_full] != 1) < 0.1 * (~is_full).sum()
    )


def purity(rows: Any, labels: sparse.csr_array, rng: np.random.Generator) -> float:
    """How often a row shares a label with each of its three nearest rows."""
    distinct = distinct_rows(rows, rng)[0]
    if len(distinct) < rows.shape[0]:
        rows, labels = rows[distinct], labels[distinct]
    queries = np.arange(len(distinct))[:: len(distinct) // 512 + 1]
    products = rows @ rows.T
    products = products.toarray() if sparse.issparse(products) else products
    distances = products.diagonal() - 2 * products[queries]
    others = np.argsort(distances, axis=1)[:, 1:4]
    shared = labels[np.repeat(queries, others.shape[1])] * labels[others.ravel()]
    return np.count_nonzero(shared.sum(axis=1)) / max(others.size, 1)
