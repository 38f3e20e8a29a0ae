"""Multi-index hashing (Manku, Jain and Das Sarma; Norouzi, Punjani and Fleet).

Split the bits into m disjoint parts. Two codes within radius t differ in at most t parts, and so
agree exactly on some m - t of them. Each choice of m - t parts is a mask. A table sorts the codes
by a hash of their bits under one mask, and only codes with equal hashes are compared.

A table's entry is one integer: the table's number, then the hash, then the code's number. numpy
sorts those much faster than it finds an order. A collision of hashes only adds a comparison.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mgbo_hash._support.ranges import concatenated_ranges
from mgbo_hash.neighbors.hamming.radius.matches import Pairs

# Candidates that are compared at a time, which bounds the memory.
BLOCK_CANDIDATES = 2**17
# Each word is hashed by a power of this odd number, which is 2^64 over the golden ratio.
MULTIPLIER = 0x9E3779B97F4A7C15


class DistinctCodes(NamedTuple):
    """Equal codes as one. Code i is that of the rows ``members[starts[i] : starts[i + 1]]``."""

    words: np.ndarray  # uint64 (n_distinct, n_words)
    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, words: np.ndarray) -> "DistinctCodes":
        """From uint64 (n, n_words) codes. A collision may leave equal ones apart, harmlessly."""
        all_bits = np.full((1, words.shape[1]), 2**64 - 1, np.uint64)
        members = Tables.build(words, all_bits, [0]).codes_at(slice(None))
        ordered = words.take(members, axis=0)
        is_first = np.ones(len(words), bool)
        is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
        starts = np.append(np.flatnonzero(is_first), len(words))
        return cls(ordered.compress(is_first, axis=0), members, starts)

    def sizes(self, codes: np.ndarray) -> np.ndarray:
        """How many rows have each of some codes."""
        return self.starts[codes + 1] - self.starts[codes]

    def expanded(self, pairs: Pairs) -> Iterator[Pairs]:
        """From pairs of a query and a distinct code, those of the query and each row of that code.

        They come in blocks, because a few repeated codes can make very many.
        """
        all_sizes = self.sizes(pairs.rows)
        for block in _blocks_of_ranges(all_sizes):
            queries, codes, distances = pairs.take(block)
            sizes = all_sizes[block]
            rows = self.members[concatenated_ranges(self.starts[codes], sizes)]
            yield Pairs(np.repeat(queries, sizes), rows, np.repeat(distances, sizes))

    def narrowed(self, codes: np.ndarray, allowed: np.ndarray) -> "DistinctCodes":
        """Some of the codes, in their order, each with only those rows that a mask allows."""
        sizes = self.sizes(codes)
        members = self.members[concatenated_ranges(self.starts[codes], sizes)]
        is_allowed = allowed[members]
        n_allowed_before = np.append(0, is_allowed.cumsum())
        starts = n_allowed_before[np.append(0, sizes.cumsum())]
        return DistinctCodes(self.words[codes], members[is_allowed], starts)


class Buckets(NamedTuple):
    """For each of some queries, a range of entries to compare it with. Queries may repeat."""

    queries: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray


class Tables(NamedTuple):
    """The sorted tables of some codes, for some of a list of masks."""

    words: np.ndarray  # uint64 (n_codes, n_words)
    masks: np.ndarray  # uint64 (n_masks, n_words)
    numbers: np.ndarray  # The masks that have a table here, in order.
    entries: np.ndarray  # uint64 (n_tables * n_codes,)

    @classmethod
    def build(cls, words: np.ndarray, masks: np.ndarray, numbers: range | list[int]) -> "Tables":
        """Sort the codes under each of the masks with these numbers."""
        tables = cls(words, masks, np.array(numbers), np.empty(0, np.uint64))
        entries = tables._keys(words)
        entries |= np.arange(len(words), dtype=np.uint64)
        entries.sort(axis=1)
        return tables._replace(entries=entries.ravel())

    @property
    def _code_mask(self) -> np.uint64:
        """The low bits of an entry, which number its code."""
        return np.uint64(2 ** len(self.words).bit_length() - 1)

    def _keys(self, words: np.ndarray) -> np.ndarray:
        """The (n_tables, n) entries of n codes, with zeros in place of the codes' numbers."""
        masks = self.masks[self.numbers]
        keys = np.zeros((len(masks), len(words)), np.uint64)
        for word in range(words.shape[1]):
            if masks[:, word].any():
                masked = words[:, word] & masks[:, word, None]
                masked *= np.uint64(pow(MULTIPLIER, word + 1, 2**64))
                keys += masked
        table_bits = (len(masks) - 1).bit_length()
        if table_bits:
            keys >>= np.uint64(table_bits)
            keys |= np.arange(len(masks), dtype=np.uint64)[:, None] << np.uint64(64 - table_bits)
        keys &= ~self._code_mask
        return keys

    def codes_at(self, places: np.ndarray | slice) -> np.ndarray:
        """The numbers of the codes at some places of the entries."""
        return (self.entries[places] & self._code_mask).view(np.int64)

    def buckets_of(self, queries: np.ndarray) -> Buckets:
        """For (n, n_words) queries, the entries with the same hash in each table."""
        keys = self._keys(queries).ravel()
        order = np.argsort(keys)  # Searches in order stay in cache.
        keys = keys[order]
        starts = self.entries.searchsorted(keys)
        sizes = self.entries.searchsorted(keys | self._code_mask) - starts
        has_entries = sizes > 0
        return Buckets(order[has_entries] % len(queries), starts[has_entries], sizes[has_entries])

    def own_buckets(self) -> Buckets:
        """For the codes themselves, the later entries with the same hash. So a pair comes once."""
        places = np.flatnonzero((self.entries[1:] ^ self.entries[:-1]) <= self._code_mask)
        # A bucket shows as a run of consecutive places, and ends one entry after that run.
        run_ends = np.flatnonzero(np.diff(places, append=-1) != 1)
        last_entries = np.repeat(places[run_ends] + 1, np.diff(run_ends, prepend=-1))
        return Buckets(self.codes_at(places), places + 1, last_entries - places)

    def pairs_within(self, radius: int, queries: np.ndarray, buckets: Buckets) -> Iterator[Pairs]:
        """Compare the (n, n_words) queries with their buckets. The pairs' rows number the codes."""
        for block in _blocks_of_ranges(buckets.sizes):
            sizes = buckets.sizes[block]
            places = concatenated_ranges(buckets.starts[block], sizes)
            codes = self.codes_at(places)
            differences = np.repeat(queries.take(buckets.queries[block], axis=0), sizes, axis=0)
            differences ^= self.words.take(codes, axis=0)
            distances = _sum_of_columns(np.bitwise_count(differences))

            near = np.flatnonzero(distances <= radius)
            mask_numbers = self.numbers[places[near] // len(self.words)]
            near = near[self._first_agreement(differences[near]) == mask_numbers]
            askers = block.start + sizes.cumsum().searchsorted(near, side="right")
            yield Pairs(buckets.queries[askers], codes[near], distances[near])

    def _first_agreement(self, differences: np.ndarray) -> np.ndarray:
        """The first mask under which each pair agrees. Only that mask's table reports the pair."""
        first = np.full(len(differences), -1)
        waiting = np.arange(len(differences))
        for number in range(self.numbers[-1] + 1):
            if not len(waiting):
                break
            agrees = ~(differences[waiting] & self.masks[number]).any(axis=1)
            first[waiting[agrees]] = number
            waiting = waiting[~agrees]
        return first


def _blocks_of_ranges(sizes: np.ndarray) -> list[slice]:
    """Slices of some ranges' sizes, each of which adds up to about `BLOCK_CANDIDATES`."""
    n_earlier = sizes.cumsum() - sizes
    cuts = np.flatnonzero(np.diff(n_earlier // BLOCK_CANDIDATES)) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *cuts, len(sizes)])]


def _sum_of_columns(counts: np.ndarray) -> np.ndarray:
    """numpy's own sum is slow along so short an axis."""
    total = counts[:, 0].astype(np.int32)
    for column in counts.T[1:]:
        total += column
    return total
