"""Anchors: k-means centres that stand in for the training rows."""

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.ranges import concatenated_ranges
from mgbo_hash.features.nearest import kmeans, negative_distances
from mgbo_hash.features.sampling import distinct_rows

# k-means sees about this many rows for each anchor. Anchors need only be spread out, not optimal.
ROWS_PER_ANCHOR = 24
KMEANS_ITERATIONS = 8
# k-means within regions of about this many anchors is nearly as good as over all, and far quicker.
REGION_ANCHORS = 400
# With classes, this fraction of the anchors covers them.
COVERING_FRACTION = 0.25
# The other anchors go to this fraction of the rows. They are the nearest to another class, where
# the hash function has the most to learn.
BORDER_FRACTION = 0.15


def find_anchors(
    points: np.ndarray, count: int, rng: np.random.Generator, classes: np.ndarray | None = None
) -> np.ndarray:
    """At most ``count`` anchors among (n, d) points.

    Given the points' (n,) classes, each class gets anchors of its own.
    """
    rows = rng.permutation(distinct_rows(points, rng)[0])
    if classes is not None and len(np.unique(classes)) <= count < len(rows):
        return _class_anchors(points, rows, classes, count)
    rows = rows[: ROWS_PER_ANCHOR * count]
    seeds = points[rows[: min(count, len(rows)) // REGION_ANCHORS + 1]]
    _, regions = kmeans(points[rows], seeds, KMEANS_ITERATIONS)
    anchors, _ = _centers(points, rows, regions, count, power=1.0)
    return anchors


def _class_anchors(
    points: np.ndarray, rows: np.ndarray, classes: np.ndarray, count: int
) -> np.ndarray:
    """Anchors that cover each class, and more along the borders, from some shuffled rows."""
    n_covering = min(max(int(COVERING_FRACTION * count), 2 * len(np.unique(classes))), count)
    covering, owners = _centers(points, rows, classes[rows], n_covering, power=0.5)
    if n_covering == count:
        return covering

    def doubt(part: slice) -> np.ndarray:
        """The squared distance to the nearest anchor of a row's class, over that to any other."""
        scores = negative_distances(points[rows[part]], covering)
        is_own = classes[rows[part], None] == owners
        to_own = -scores.max(axis=1, where=is_own, initial=-1e6)
        to_other = -scores.max(axis=1, where=~is_own, initial=-1e6)
        return to_own / np.maximum(to_other, 1e-12)

    doubts = np.concatenate(map_blocks(doubt, row_blocks(len(rows))))
    n_border = max(int(BORDER_FRACTION * len(rows)), 2 * count)
    border = rows[np.sort(np.argsort(-doubts)[:n_border])]
    on_borders, _ = _centers(points, border, classes[border], count - n_covering, power=1.0)
    return np.vstack([covering, on_borders])


def _centers(
    points: np.ndarray, rows: np.ndarray, regions: np.ndarray, count: int, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """k-means centres within each region of some shuffled rows, and the region of each."""
    names, sizes = np.unique(regions, return_counts=True)
    members = np.split(rows[np.argsort(regions, kind="stable")], sizes.cumsum()[:-1])
    quotas = _apportion(count, sizes, power)

    def cluster(region: int) -> np.ndarray:
        quota = quotas[region]
        sample = points[members[region][: ROWS_PER_ANCHOR * quota]]
        if quota == len(sample):
            return sample
        if quota == 1:
            return sample.mean(axis=0, keepdims=True)
        return kmeans(sample, sample[:quota], KMEANS_ITERATIONS)[0]

    return np.vstack(map_blocks(cluster, range(len(sizes)))), np.repeat(names, quotas)


def _apportion(count: int, sizes: np.ndarray, power: float) -> np.ndarray:
    """Quotas that add up to ``count``: one each first, then in proportion to ``sizes**power``."""
    # Adams's method: a region claims one seat for each row, and the least quotients win.
    regions = np.repeat(np.arange(len(sizes)), sizes)
    seats_held = concatenated_ranges(np.zeros_like(sizes), sizes)
    quotients = seats_held / sizes[regions] ** power
    winners = regions[np.argsort(quotients, kind="stable")[:count]]
    return np.bincount(winners, minlength=len(sizes))


def typical(sizes: np.ndarray, sample_weight: np.ndarray | None = None) -> float:
    """The value below which half of the sum lies. Unlike a median, it ignores a crowd near zero."""
    ranked = np.sort(sizes, axis=None)
    shares = np.maximum(ranked, 0)
    if sample_weight is not None:
        shares = shares * sample_weight[np.argsort(sizes)]
    sums = shares.cumsum(dtype=np.float64)
    return float(ranked[sums.searchsorted(sums[-1] / 2)])
