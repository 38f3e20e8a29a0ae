"""The choice of masks for multi-index hashing, by the estimated seconds of each choice."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mgbo_hash.features.sampling import random_rows
from mgbo_hash.neighbors.hamming.radius.tables import Tables

# Seconds for each word of a pair in a scan. Only the ratios of these constants matter.
SCAN_SECONDS = 0.2e-9
# Seconds to sort one code into a table, or to look one query up.
SORT_SECONDS = 12e-9
# Seconds for each word of a code or a candidate that numpy passes over.
WORD_SECONDS = 3e-9
# Seconds to fetch a candidate from a bucket.
CANDIDATE_SECONDS = 10e-9
# Seconds of Python for each table.
TABLE_SECONDS = 1e-4

# Enough codes to see any bucket that is large enough to matter.
SAMPLE_CODES = 4096
# The masks of one choice are much alike, so this many stand for all.
SAMPLE_MASKS = 8
# More masks than this would make finding a pair's first one slow.
MAX_MASKS = 512


class Plan(NamedTuple):
    """The (n_masks, n_words) masks of a search, and about how long it takes."""

    masks: np.ndarray
    seconds: float


def scan_seconds(n_pairs: float, n_words: int) -> float:
    """About how long a scan of so many pairs takes."""
    return n_pairs * (1 + n_words) * SCAN_SECONDS


def table_seconds(n_codes: int, n_words: int) -> float:
    """About how long it takes to sort so many codes and queries under one mask."""
    return TABLE_SECONDS + n_codes * (SORT_SECONDS + n_words * WORD_SECONDS)


def candidate_seconds(n_candidates: float, n_words: int) -> float:
    """About how long it takes to compare so many pairs from buckets."""
    return n_candidates * (CANDIDATE_SECONDS + n_words * WORD_SECONDS)


def best_plan(
    words: np.ndarray,
    queries: np.ndarray | None,
    radius: int,
    max_seconds: float,
    max_masks: int = MAX_MASKS,
) -> Plan | None:
    """The quickest masks for (n, n_words) distinct codes, if any take under ``max_seconds``.

    More parts make longer keys and so smaller buckets, but also more tables. With no queries, the
    codes search each other.
    """
    rng = np.random.default_rng(0)
    n_codes, n_words = words.shape
    sample = words[random_rows(n_codes, SAMPLE_CODES, rng)]
    bits = _bits_by_entropy(sample)
    n_sorted = (
        n_codes if queries is None else n_codes + 3 * len(queries)
    )  # Sorted, and two searches.

    def n_candidates(tables: Tables) -> float:
        if queries is None:
            return tables.own_buckets().sizes.sum() * (n_codes / len(sample)) ** 2
        some_queries = queries[:: len(queries) // SAMPLE_CODES + 1]
        scale = n_codes / len(sample) * len(queries) / len(some_queries)
        return tables.buckets_of(some_queries).sizes.sum() * scale

    best = None
    for n_parts in range(radius + 1, len(bits) + 1):
        n_masks = math.comb(n_parts, radius)
        seconds = n_masks * table_seconds(n_sorted, n_words)
        if n_masks > max_masks or seconds >= max_seconds:
            break
        masks = _masks(bits, n_parts, radius, n_words)
        tried = range(0, n_masks, -(-n_masks // SAMPLE_MASKS))
        for_each_mask = n_candidates(Tables.build(sample, masks, tried)) / len(tried)
        seconds += candidate_seconds(n_masks * for_each_mask, n_words)
        if seconds < max_seconds:
            best = Plan(masks, seconds)
            max_seconds = seconds
        if radius == 0:  # The only mask has all bits, whatever the parts.
            break
    return best


def _bits_by_entropy(sample: np.ndarray) -> np.ndarray:
    """The numbers of all bits, from the most even to the constant ones."""
    frequencies = np.unpackbits(sample.view(np.uint8), axis=1).mean(axis=0, dtype=np.float32)
    # Bits that are about as even keep their order, so that the parts are regular.
    return np.argsort(np.abs(frequencies - 0.5).round(1), kind="stable")


def _masks(bits: np.ndarray, n_parts: int, radius: int, n_words: int) -> np.ndarray:
    """Deal the bits out to the parts in turn, and make a mask of each choice of enough parts."""
    is_in_part = np.zeros((n_parts, 64 * n_words), bool)
    is_in_part[np.arange(len(bits)) % n_parts, bits] = True
    parts = np.packbits(is_in_part, axis=1).view(np.uint64)
    choices = np.array(list(combinations(range(n_parts), n_parts - radius)))
    return np.bitwise_or.reduce(parts[choices], axis=1)
