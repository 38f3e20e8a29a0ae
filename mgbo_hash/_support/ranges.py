"""Rows of different lengths, which lie end to end in one array, as in a CSR matrix."""

import numpy as np
from scipy import sparse


def concatenated_ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``start, start + 1, ..., start + count - 1`` for each start and count, end to end."""
    ends = np.cumsum(counts)
    total = int(ends[-1]) if len(ends) else 0
    return np.arange(total) + np.repeat(starts - (ends - counts), counts)


def csr_from_rows(values: np.ndarray, columns: np.ndarray, n_columns: int) -> sparse.csr_array:
    """The matrix that has (n, k) values in the (n, k) columns. It may share their memory."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), n_columns))


def entry_rows(indptr: np.ndarray) -> np.ndarray:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
