"""What a sample says of the data: sparse or not, and which geometries may suit them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from mgbo_hash._support.containers import widen
from mgbo_hash.features.nearest import nearest_rows, other_rows
from mgbo_hash.features.sampling import distinct_rows, random_rows

# Rows from which the centre, the scale and the kind of data are judged.
SURVEY_ROWS = 2048
# Wide dense data give only as many rows as hold this many values, to save memory.
SURVEY_VALUES = 2**21
# Fewer rows than this would give poor medians.
MIN_SURVEY_ROWS = 256
# Data count as sparse, however they are stored, if at most this fraction of them is not zero.
SPARSE_DENSITY = 0.05
# Narrower data than this are cheap to treat as dense.
SPARSE_WIDTH = 256
# Enough queries to tell which of two geometries suits the labels clearly better.
PURITY_QUERIES = 512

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
    sample = random_rows(X.shape[0], min(size, SURVEY_ROWS), rng)
    X = widen(X)
    is_sparse = bool(X.shape[1] >= SPARSE_WIDTH and _density(X[sample]) <= SPARSE_DENSITY)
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


def _density(rows: Any) -> float:
    """The fraction of the values that are not zero."""
    # Not by a sum, for which scipy 1.13 makes a dense vector as long as a row.
    n_nonzero = rows.count_nonzero() if sparse.issparse(rows) else np.count_nonzero(rows)
    return n_nonzero / (rows.shape[0] * rows.shape[1])


def _is_text(rows: Any) -> bool:
    """False for a table: a few numeric columns that no row leaves empty, and the rest one-hot."""
    _, columns, counts = np.unique(rows.indices, return_inverse=True, return_counts=True)
    is_in_full_column = counts[columns] > 0.9 * rows.shape[0]
    other_values = rows.data[~is_in_full_column]
    is_one_hot = np.count_nonzero(other_values != 1) < 0.1 * len(other_values)
    return not (is_in_full_column.any() and is_one_hot)


def purity(rows: Any, labels: sparse.csr_array, rng: np.random.Generator) -> float:
    """How often one of (n, d) rows shares a label with each of its three nearest rows."""
    distinct, _ = distinct_rows(rows, rng)
    if len(distinct) < rows.shape[0]:
        rows = rows[distinct]
        labels = labels[distinct]
    stride = len(distinct) // PURITY_QUERIES + 1
    queries = np.arange(0, len(distinct), stride)
    found, _ = nearest_rows(rows[::stride], rows, min(4, len(distinct)))
    neighbors = other_rows(found, queries)
    shared = labels[np.repeat(queries, neighbors.shape[1])] * labels[neighbors.ravel()]
    return np.count_nonzero(shared.sum(axis=1)) / max(neighbors.size, 1)
