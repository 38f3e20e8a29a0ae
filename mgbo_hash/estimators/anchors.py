"""Anchors: k-means centres that stand in for the training rows."""

import warnings

import numpy as np
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from mgbo_hash._blocks import map_blocks, rowwise_product, thread_pools
from mgbo_hash.estimators.sampling import distinct_rows

# k-means sees about this many rows for each anchor, for this many iterations.
ROWS_PER_ANCHOR, KMEANS_ITERATIONS = 24, 8
# k-means within regions of about this many anchors is as good as over all, and far quicker.
REGION_ANCHORS = 400


def find_anchors(
    points: np.ndarray, count: int, rng: np.random.Generator, classes: np.ndarray | None = None
) -> np.ndarray:
    """At most ``count`` anchors. Given classes, each class gets its own, however small it is."""
    rows = rng.permutation(distinct_rows(points, rng)[0])
    with warnings.catch_warnings():
        # Rows that differ only by rounding leave clusters empty, which does no harm.
        warnings.simplefilter("ignore", ConvergenceWarning)
        if classes is not None and classes.max() < count:
            regions, power = classes[rows], 0.5
        else:
            rows = rows[: ROWS_PER_ANCHOR * count]
            n_regions = min(count, len(rows)) // REGION_ANCHORS + 1
            regions, power = _kmeans(points[rows], n_regions, rng.integers(2**31)).labels_, 1.0
        sizes = np.unique(regions, return_counts=True)[1]
        members = np.split(rows[np.argsort(regions, kind="stable")], sizes.cumsum()[:-1])
        quotas = _share_out(count, sizes, power)
        seeds = rng.integers(2**31, size=len(sizes))

        def centers(region: int) -> np.ndarray:
            quota = quotas[region]
            sample = points[members[region][: ROWS_PER_ANCHOR * quota]]
            if quota == len(sample):
                return sample
            return _kmeans(sample, quota, seeds[region]).cluster_centers_

        return np.vstack(map_blocks(centers, range(len(sizes))))


def closeness(points: np.ndarray, anchors: np.ndarray, bandwidth: float = 1.0) -> np.ndarray:
    """``-||point - anchor||^2 / bandwidth`` for all pairs, as one product."""
    left = np.column_stack([points, _squares(points), np.ones(len(points), points.dtype)])
    right = np.vstack([2 * anchors.T, np.full(len(anchors), -1, anchors.dtype), -_squares(anchors)])
    return rowwise_product(left, right / np.float32(bandwidth))


def rbf_features(points: np.ndarray, anchors: np.ndarray, bandwidth: float) -> np.ndarray:
    """``exp(-||point - anchor||^2 / bandwidth)`` for all pairs."""
    exponents = closeness(points, anchors, bandwidth)
    # Below this, products of two features are subnormal numbers, which are very slow.
    return np.exp(exponents.clip(-30, 0, out=exponents), out=exponents)


def nearest_anchors(
    points: np.ndarray, anchors: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest anchors, and how much their squared distances exceed the least."""
    scores = closeness(points, anchors)
    rows = np.arange(len(points))
    indices = np.empty((len(points), count), np.int32)
    best = np.empty((len(points), count), np.float32)
    for place in range(count):  # For a few neighbours, argmax is far quicker than a partition.
        indices[:, place] = found = scores.argmax(axis=1)
        best[:, place] = scores[rows, found]
        scores[rows, found] = -np.inf
    return indices, best[:, :1] - best


def anchor_weights(
    indices: np.ndarray, excess: np.ndarray, bandwidth: float, n_anchors: int
) -> sparse.csr_array:
    """The rows of the anchor graph's Z: Gaussian weights on the nearest anchors, summing to 1."""
    weights = np.exp(-np.minimum(excess / bandwidth, 30))
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    return sparse.csr_array((weights.ravel(), indices.ravel(), starts), (len(weights), n_anchors))


def _squares(points: np.ndarray) -> np.ndarray:
    return np.square(points).sum(axis=1)


def _kmeans(points: np.ndarray, count: int, seed: int) -> KMeans:
    # On several threads, k-means would add its sums in an order that changes from run to run.
    with thread_pools("openmp").limit(limits=1):
        kmeans = KMeans(
            count, init="random", n_init=1, max_iter=KMEANS_ITERATIONS, random_state=seed
        )
        return kmeans.fit(points)


def _share_out(count: int, sizes: np.ndarray, power: float) -> np.ndarray:
    """Quotas from 1 to each size that add up to ``count``, in proportion to ``sizes**power``."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    held = np.arange(len(owners)) - np.repeat(sizes.cumsum() - sizes, sizes)
    claims = held / sizes[owners] ** power
    return np.bincount(owners[np.argsort(claims, kind="stable")[:count]], minlength=len(sizes))
