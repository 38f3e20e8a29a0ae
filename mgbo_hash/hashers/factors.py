"""The F of the solver's objective ``-||F'B||^2``, at unit spectral norm. The graph has its own."""

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import gram
from mgbo_hash._support.labels import class_sizes, labels_per_row


def linear_factor(points: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Centred (n, d) points, scaled in place so that the (n,) copies of each count as one."""
    points /= np.sqrt(copies, dtype=np.float32)[:, None]
    points /= np.sqrt(linalg.eigvalsh(gram(points))[-1]) or 1.0
    return points


def label_factor(labels: sparse.csr_array) -> sparse.csr_array:
    """Y, scaled so that small classes count as much as large ones."""
    n_labels = np.maximum(labels_per_row(labels), 1).astype(np.float32)
    return sparse.csr_array(labels / np.sqrt(class_sizes(labels)) / np.sqrt(n_labels)[:, None])
