"""Exact search by scanning, for one block of queries.

A match is one int64 key that holds its query, distance and item, from the high bits down. Sorting
keys therefore ranks each query's matches, with ties in the order of the database.
"""

import numpy as np

from mgbo_hash.hamming.distances import BLOCK_DISTANCES, word_distances

ITEM_BITS, DISTANCE_BITS = 36, 18
QUERY_SHIFT = ITEM_BITS + DISTANCE_BITS
# The most queries in a block; each one's number must fit in the bits that are left.
MAX_QUERIES = 32
# The first stretch of the database is ranked in full; each later one is this many times longer.
FIRST_STRETCH, GROWTH = 512, 4


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The query, distance and item of each key."""
    return keys >> QUERY_SHIFT, keys >> ITEM_BITS & 2**DISTANCE_BITS - 1, keys & 2**ITEM_BITS - 1


def nearest(queries: np.ndarray, items: np.ndarray, k: int) -> np.ndarray:
    """Sorted keys of each query's k nearest items.

    The k-th distance so far bounds what is worth keeping. It soon falls so low that the scan is
    little more than the population counts.
    """
    n_queries, n_items = queries.shape[1], items.shape[1]
    start = min(max(k, FIRST_STRETCH), n_items)
    best = first_of_each(_matches(queries, items, 0, start, None), n_queries, k)
    while start < n_items:
        stop = min(start * GROWTH, start + BLOCK_DISTANCES // n_queries, n_items)
        # A later item loses a tie, so only one that is strictly nearer can get in.
        keys = _matches(queries, items, start, stop, split_keys(best[k - 1 :: k])[1])
        if len(keys):
            best = first_of_each(np.concatenate([best, keys]), n_queries, k)
        start = stop
    return best


def within(queries: np.ndarray, items: np.ndarray, radius: int) -> np.ndarray:
    """Keys of the items at distance ``radius`` or less, in no order."""
    bounds = np.full(queries.shape[1], radius + 1)
    stretch = BLOCK_DISTANCES // queries.shape[1]
    starts = range(0, items.shape[1], stretch)
    return np.concatenate([_matches(queries, items, at, at + stretch, bounds) for at in starts])


def first_of_each(keys: np.ndarray, n_queries: int, k: int) -> np.ndarray:
    """The k least keys of each query, sorted. Each query must have that many."""
    keys.sort()
    starts = keys.searchsorted(np.arange(n_queries) << QUERY_SHIFT)
    return keys[starts[:, None] + np.arange(k)].ravel()


def expand_groups(
    keys: np.ndarray, members: np.ndarray, starts: np.ndarray, k: int | None = None
) -> np.ndarray:
    """Replace each match to a distinct code by matches to the items that have the code.

    With ``k``, the keys must be sorted, and items that cannot be among the first k are left out.
    """
    groups = split_keys(keys)[2]
    counts = starts[groups + 1] - starts[groups]
    if k is not None:
        before = np.cumsum(counts) - counts
        same_distance, same_query = (
            keys.searchsorted(keys >> shift << shift) for shift in (ITEM_BITS, QUERY_SHIFT)
        )
        # Ahead of a group are all nearer items, and the first item of each earlier tied group.
        ahead = before[same_distance] - before[same_query] + np.arange(len(keys)) - same_distance
        counts = np.clip(k - ahead, 0, counts)
    offsets = starts[groups] - (np.cumsum(counts) - counts)
    items = members[np.repeat(offsets, counts) + np.arange(counts.sum())]
    return np.repeat(keys - groups, counts) + items


def _matches(
    queries: np.ndarray, items: np.ndarray, start: int, stop: int, bounds: np.ndarray | None
) -> np.ndarray:
    """Keys of the items from ``start`` to ``stop`` that are nearer than each query's bound."""
    distances = word_distances(queries, items[:, start:stop])
    if bounds is None:
        found = np.arange(distances.size)
    else:
        found = np.flatnonzero(distances < bounds.astype(distances.dtype)[:, None])
    query, item = np.divmod(found, distances.shape[1])
    distance = distances.ravel()[found].astype(np.int64)
    return query << QUERY_SHIFT | distance << ITEM_BITS | item + start
