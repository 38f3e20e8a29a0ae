"""Anchors: k-means centres that stand in for the training rows."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from mgbo_hash._blas import thread_pools
from mgbo_hash._blocks import map_blocks, stack_blocks
from mgbo_hash.estimators.kernels import closeness
from mgbo_hash.estimators.sampling import distinct_rows

# k-means sees about this many rows for each anchor, for this many iterations.
ROWS_PER_ANCHOR, KMEANS_ITERATIONS = 24, 8
# k-means within regions of about this many anchors is nearly as good as over all, and far quicker.
REGION_ANCHORS = 400
# With classes, this share of the anchors covers them, and the rest go to this share of the rows:
# those nearest to another class, where the hash function has the most to learn.
COVERING_SHARE, BORDER_SHARE = 0.25, 0.15


def find_anchors(
    points: np.ndarray, count: int, rng: np.random.Generator, classes: np.ndarray | None = None
) -> np.ndarray:
    """At most ``count`` anchors. Given classes, each class gets its own, however small it is."""
    rows = rng.permutation(distinct_rows(points, rng)[0])
    with warnings.catch_warnings():
        # Rows that differ only by rounding leave clusters empty, which does no harm.
        warnings.simplefilter("ignore", ConvergenceWarning)
        if classes is not None and classes.max() < count < len(rows):
            return _class_anchors(points, rows, classes, count, rng)
        rows = rows[: ROWS_PER_ANCHOR * count]
        n_regions = min(count, len(rows)) // REGION_ANCHORS + 1
        regions = _kmeans(points[rows], n_regions, int(rng.integers(2**31))).labels_
        return _centers(points, rows, regions, count, 1.0, rng)[0]


def _class_anchors(
    points: np.ndarray, rows: np.ndarray, classes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    n_covering = min(max(int(COVERING_SHARE * count), 2 * (classes.max() + 1)), count)
    covering, owners = _centers(points, rows, classes[rows], n_covering, 0.5, rng)
    if n_covering == count:
        return covering

    def doubt(part: slice) -> np.ndarray:
        """The squared distance to the nearest anchor of a row's class, over that to any other."""
        scores = closeness(points[rows[part]], covering)
        is_own = classes[rows[part], None] == owners
        own, other = (-scores.max(axis=1, where=mask, initial=-1e6) for mask in (is_own, ~is_own))
        return (own / np.maximum(other, 1e-12))[:, None]

    doubts = stack_blocks(doubt, (len(rows), 1), np.float32).ravel()
    n_border = max(int(BORDER_SHARE * len(rows)), 2 * count)
    border = rows[np.sort(np.argsort(-doubts)[:n_border])]
    return np.vstack(
        [covering, _centers(points, border, classes[border], count - n_covering, 1.0, rng)[0]]
    )


def _centers(
    points: np.ndarray,
    rows: np.ndarray,
    regions: np.ndarray,
    count: int,
    power: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """k-means centres within each region of some shuffled rows, and the region of each."""
    names, sizes = np.unique(regions, return_counts=True)
    members = np.split(rows[np.argsort(regions, kind="stable")], sizes.cumsum()[:-1])
    quotas = _share_out(count, sizes, power)
    seeds = rng.integers(2**31, size=len(sizes))

    def cluster(region: int) -> np.ndarray:
        quota = quotas[region]
        sample = points[members[region][: ROWS_PER_ANCHOR * quota]]
        if quota == len(sample):
            return sample
        if quota == 1:
            return sample.mean(axis=0, keepdims=True)
        return _kmeans(sample, quota, seeds[region]).cluster_centers_

    return np.vstack(map_blocks(cluster, range(len(sizes)))), np.repeat(names, quotas)


def _kmeans(points: np.ndarray, count: int, seed: int) -> KMeans:
    # On several threads, k-means would add its sums in an order that changes from run to run.
    with thread_pools("openmp").limit(limits=1):
        kmeans = KMeans(
            count, init="random", n_init=1, max_iter=KMEANS_ITERATIONS, random_state=seed
        )
        return kmeans.fit(points)


def _share_out(count: int, sizes: np.ndarray, power: float) -> np.ndarray:
    """Quotas that add up to ``count``: one each first, then in proportion to ``sizes**power``."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    held = np.arange(len(owners)) - np.repeat(sizes.cumsum() - sizes, sizes)
    claims = held / sizes[owners] ** power
    return np.bincount(owners[np.argsort(claims, kind="stable")[:count]], minlength=len(sizes))
