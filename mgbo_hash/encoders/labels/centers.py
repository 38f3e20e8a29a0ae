"""The centres of the classes: to classify among very many, and to lay out their codes."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.blocks import gram, row_blocks, sum_blocks
from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.stored.hash_functions import LinearHash
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.optimize.start import turn_toward_corners

# For classifying, the spread within classes is taken this fraction of the way to a round one.
SHRINKAGE = 0.3
# The most of the start's variance that follows the centres; the rest parts the close ones.
LAYOUT_FRACTION = 0.99


def class_centers(rows: Any, labels: sparse.csr_array) -> Any:
    """The mean of each label's rows."""
    return sparse.csr_array(labels.T / np.maximum(class_sizes(labels), 1)[:, None]) @ rows


def within_class_whitening(
    points: np.ndarray, labels: sparse.csr_array, shrinkage: float
) -> np.ndarray:
    """The symmetric matrix that makes the shrunk spread within classes round."""
    centers = class_centers(points, labels)
    shares = sparse.csr_array(labels / np.maximum(np.diff(labels.indptr), 1)[:, None])

    def scatter(rows: slice) -> tuple[np.ndarray]:
        deviations = points[rows] - shares[rows] @ centers
        return (deviations.T @ deviations,)

    variances, axes = linalg.eigh(sum_blocks(scatter, row_blocks(len(points)))[0])
    # With few rows to a class, the measured spread is mostly chance.
    freedom = max(len(points) - labels.shape[1], 0)
    trust = (1 - shrinkage) * freedom / (freedom + len(variances))
    variances = trust * variances.clip(0) / max(variances.mean(), 1e-30) + 1 - trust
    return (axes / np.sqrt(variances) @ axes.T).astype(np.float32)


def center_scores(scaled: ScaledRows, points: np.ndarray, labels: sparse.csr_array) -> LinearHash:
    """How near each class's centre is: to a reduced row or, for sparse X, to a scaled one."""
    if not scaled.is_sparse:
        whitening = within_class_whitening(points, labels, SHRINKAGE)
        centers = class_centers(points, labels) @ whitening
        return LinearHash(whitening @ centers.T, np.square(centers).sum(axis=1) / -2)
    rows = scaled.block(slice(None))
    centers = class_centers(rows, labels)
    if not scaled.scaler.cosine:
        return LinearHash(sparse.csr_array(centers.T), centers.power(2).sum(axis=1) / -2)
    rarity = np.log((len(scaled) + 2) / (np.bincount(rows.indices, minlength=rows.shape[1]) + 1))
    centers = centers * rarity
    centers = centers * rarity / np.sqrt(centers.power(2).sum(axis=1) + 1e-30)[:, None]
    return LinearHash(
        sparse.csr_array(centers.T, dtype=np.float32), np.zeros(centers.shape[0], np.float32)
    )


def start_from_centers(
    points: np.ndarray, labels: sparse.csr_array, n_bits: int, rng: np.random.Generator
) -> np.ndarray:
    """A start for the solver, with more classes than bits, in which near classes are near.

    The labels alone prefer no layout of the classes to another, and one that follows the data is
    far easier to predict. It counts for more as the classes grow in number.
    """
    n_classes = labels.shape[1]
    centers = class_centers(points, labels)
    centers -= centers.mean(axis=0)
    values, axes = linalg.eigh(gram(centers))
    kept = np.flatnonzero(values > 1e-6 * values[-1])[-n_bits:]
    layout = rng.standard_normal((n_classes, n_bits))
    fraction = min(n_classes / n_bits - 1, 1) * LAYOUT_FRACTION
    layout[:, : len(kept)] *= (1 - fraction) ** 0.5
    layout[:, : len(kept)] += centers @ axes[:, kept] * np.sqrt(fraction * n_classes / values[kept])
    layout = turn_toward_corners(layout, rng)
    return labels @ layout.astype(np.float32)
