"""Choosing rows: at random, by class, distinct ones, or a block's worth."""

from typing import Any

import numpy as np
from scipy import sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.labels import labels_per_row

# A block of dense input holds about this many values, which stay in cache.
BLOCK_VALUES = 2**18
# A row may grow to thousands of features on its way, so a block has at most this many rows.
MAX_BLOCK_ROWS = 512


def block_rows(X: Matrix) -> int:
    """How many rows of X to encode at a time."""
    if sparse.issparse(X):
        return MAX_BLOCK_ROWS
    width = X.shape[1]
    # A product with fewer than eight rows is slow, so wide rows may take eight times the memory.
    least = min(8, 8 * BLOCK_VALUES // width + 1)
    return min(max(BLOCK_VALUES // width, least), MAX_BLOCK_ROWS)


def random_rows(n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """At most ``size`` of n row numbers, sorted so that a memory map is read in one sweep."""
    return np.arange(n) if n <= size else np.sort(rng.choice(n, size, replace=False))


def weighted_permutation(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The order of sampling without replacement, by the keys of Efraimidis and Spirakis."""
    return np.argsort(np.log(rng.exponential(size=len(weights))) - np.log(weights))


def rows_of_every_class(
    labels: sparse.csr_array, size: int, rng: np.random.Generator, weights: np.ndarray | None = None
) -> np.ndarray:
    """``size`` sorted random rows, among which each of the (n, n_classes) labels appears.

    Labelled rows are drawn in proportion to their (n,) weights, if there are any.
    """
    if weights is None:
        order = rng.permutation(labels.shape[0])
    else:
        has_label = labels_per_row(labels) > 0
        weights = np.where(has_label, weights.clip(1e-12), weights[has_label].mean())
        order = weighted_permutation(weights, rng)
    # Where labels are scarce, labelled rows fill up to half of the sample before chance does.
    labelled = np.flatnonzero(labels_per_row(labels)[order])[: size // 2]
    order = moved_to_front(order, labelled)

    by_class = labels[order].tocsc()
    by_class.sort_indices()
    has_rows = np.diff(by_class.indptr) > 0
    firsts = np.unique(by_class.indices[by_class.indptr[:-1][has_rows]])
    if len(firsts) > size:
        raise ValueError(
            f"max_samples gives {size} rows, but it takes {len(firsts)} to keep every class. "
            "Raise max_samples."
        )
    return np.sort(moved_to_front(order, firsts)[:size])


def moved_to_front(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values at some places, and then the others."""
    return np.append(values[places], np.delete(values, places))


def distinct_rows(rows: Matrix, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One row number for each distinct float32 row, and the number of copies of every row."""
    firsts, groups = equal_rows(rows, rng)
    return np.sort(firsts), np.bincount(groups)[groups]


def equal_rows(rows: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each group of equal float32 rows, and every row's group."""
    # A 64-bit hash of each row's bytes, in arithmetic that wraps around.
    factors = rng.integers(2**64, size=rows.shape[1], dtype=np.uint64)
    if sparse.issparse(rows):
        totals = np.cumsum(rows.data.view(np.uint32) * factors[rows.indices])
        keys = np.diff(np.append(np.uint64(0), totals)[rows.indptr])
    else:
        blocks = row_blocks(len(rows), block_rows(rows))
        keys = np.concatenate(map_blocks(lambda part: rows[part].view(np.uint32) @ factors, blocks))
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, groups


def duplicate_weights(rows: Matrix, rng: np.random.Generator) -> np.ndarray:
    """Sample weights under which all copies of a row count as one."""
    return (1 / distinct_rows(rows, rng)[1]).astype(np.float32)
