"""The centres of the classes: to classify among very many, and to lay out their codes."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from mgbo_hash._support.aliases import Matrix
from mgbo_hash._support.blocks import gram, row_blocks, sum_blocks
from mgbo_hash._support.labels import class_sizes, labels_per_row
from mgbo_hash.features.scaling import ScaledRows
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.optimize.start import turn_toward_corners

# For classifying, the spread within classes is taken this fraction of the way to a round one.
SHRINKAGE = 0.3
# The most of the start's variance that follows the centres; the rest parts the close ones.
LAYOUT_FRACTION = 0.99


def class_centers(rows: Matrix, labels: sparse.csr_array) -> Any:
    """The mean of each label's rows."""
    return sparse.csr_array(labels.T / np.maximum(class_sizes(labels), 1)[:, None]) @ rows


def within_class_whitening(
    points: np.ndarray, labels: sparse.csr_array, shrinkage: float
) -> np.ndarray:
    """The symmetric (d, d) matrix that makes the spread of (n, d) points within classes round.

    That spread is first taken the fraction ``shrinkage`` of the way to a round one.
    """
    centers = class_centers(points, labels)
    shares = sparse.csr_array(labels / np.maximum(labels_per_row(labels), 1)[:, None])

    def scatter_of(rows: slice) -> tuple[np.ndarray]:
        deviations = points[rows] - shares[rows] @ centers
        return (deviations.T @ deviations,)

    (scatter,) = sum_blocks(scatter_of, row_blocks(len(points)))
    variances, axes = linalg.eigh(scatter)
    # With few rows to a class, the measured spread is mostly chance.
    degrees_of_freedom = max(len(points) - labels.shape[1], 0)
    trust = (1 - shrinkage) * degrees_of_freedom / (degrees_of_freedom + len(variances))
    variances = trust * variances.clip(0) / max(variances.mean(), 1e-30) + 1 - trust
    return (axes / np.sqrt(variances) @ axes.T).astype(np.float32)


def center_scores(scaled: ScaledRows, points: np.ndarray, labels: sparse.csr_array) -> LinearHash:
    """How near each class's centre c is: ``x . c - |c|^2 / 2``.

    For dense X, x is a whitened point. For sparse X it is the scaled row, and for text the score
    is the product with the centre's direction under TF-IDF, as in Rocchio's classifier.
    """
    if not scaled.is_sparse:
        whitening = within_class_whitening(points, labels, SHRINKAGE)
        centers = class_centers(points, labels) @ whitening
        return LinearHash(whitening @ centers.T, np.square(centers).sum(axis=1) / -2)

    rows: sparse.csr_array = scaled.block(slice(None))
    centers = class_centers(rows, labels)
    if not scaled.scaler.cosine:
        return LinearHash(sparse.csr_array(centers.T), centers.power(2).sum(axis=1) / -2)

    document_counts = np.bincount(rows.indices, minlength=rows.shape[1])
    idf = np.log((len(scaled) + 2) / (document_counts + 1))
    centers = centers * idf
    lengths = np.sqrt(centers.power(2).sum(axis=1) + 1e-30)
    weights = sparse.csr_array((centers * idf / lengths[:, None]).T, dtype=np.float32)
    return LinearHash(weights, np.zeros(len(lengths), np.float32))


def start_from_centers(
    points: np.ndarray, labels: sparse.csr_array, n_bits: int, rng: np.random.Generator
) -> np.ndarray:
    """For more classes than bits, an (n, n_bits) start in which near classes are near.

    The labels alone prefer no layout of the classes to another, and one that follows the data is
    far easier to predict. It counts for more as the classes grow in number.
    """
    n_classes = labels.shape[1]
    centers = class_centers(points, labels)
    centers -= centers.mean(axis=0)
    variances, axes = linalg.eigh(gram(centers))
    kept = np.flatnonzero(variances > 1e-6 * variances[-1])[-n_bits:]

    # The layout is noise, mixed with the centres' whitened principal components.
    fraction = min(n_classes / n_bits - 1, 1) * LAYOUT_FRACTION
    components = centers @ axes[:, kept] * np.sqrt(fraction * n_classes / variances[kept])
    layout = rng.standard_normal((n_classes, n_bits))
    layout[:, : len(kept)] *= (1 - fraction) ** 0.5
    layout[:, : len(kept)] += components
    layout = turn_toward_corners(layout, rng)
    return labels @ layout.astype(np.float32)
