"""All pairs within a Hamming radius, beside faiss's multi-index hashing and all distances."""

import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import pandas as pd

from benchmarks.harness import Options, Row, listing, median_seconds, progress
from benchmarks.harness.timing import race, ratio_table
from mgbo_hash import (
    HammingNeighbors,
    SpectralHashing,
    hamming_distances,
    pack_codes,
    search_backend,
)

# faiss's settings that are tried: the tables, their bits, and the bits that are flipped in a key.
FAISS_SETTINGS = {64: [(4, 16, 0), (2, 32, 1)], 256: [(16, 16, 0), (8, 32, 1)]}
# Enough queries at a time for two threads, and few enough that their distances stay in cache.
SCAN_QUERIES = 80
BATCH_QUERIES = 100


def planted(n_rows: int, n_bits: int, radius: int, chances: Any = 0.5) -> np.ndarray:
    """Packed random codes, of which a twentieth are copies of others with a few bits flipped."""
    rng = np.random.default_rng(0)
    bits = rng.random((n_rows, n_bits), np.float32) < chances
    n_copies = n_rows // 20
    flips = rng.random((n_copies, n_bits)) < radius / 2 / n_bits
    bits[:n_copies] = bits[n_copies : 2 * n_copies] ^ flips
    return pack_codes(rng.permutation(bits))


def all_pairs(codes: np.ndarray, radius: int) -> Any:
    return HammingNeighbors().fit(codes).radius_neighbors_graph(radius=radius)


def by_scan(codes: np.ndarray, radius: int) -> list[np.ndarray]:
    """The places of the pairs, in blocks of all distances."""
    blocks = np.array_split(codes, len(codes) // SCAN_QUERIES)
    return [np.flatnonzero(hamming_distances(block, codes) <= radius) for block in blocks]


def by_faiss(codes: np.ndarray, radius: int, setting: tuple[int, int, int]) -> int:
    """The number of pairs. faiss excludes the radius, and finds each code itself."""
    n_tables, table_bits, n_flips = setting
    index = faiss.IndexBinaryMultiHash(8 * codes.shape[1], n_tables, table_bits)
    index.nflip = n_flips
    index.add(codes)
    return int(index.range_search(codes, radius + 1)[0][-1]) - len(codes)


def beside_faiss(n_rows: int, n_bits: int, radius: int) -> Iterator[Row]:
    codes = planted(n_rows, n_bits, radius)
    choices = [partial(by_faiss, codes, radius, setting) for setting in FAISS_SETTINGS[n_bits]]
    theirs = min(choices, key=partial(median_seconds, repeats=1))
    assert theirs() == all_pairs(codes, radius).nnz
    work = f"{n_rows:,} codes of {n_bits} bits, radius {radius}"
    yield race(work, "faiss", partial(all_pairs, codes, radius), theirs, rounds=2)


def beside_the_scan(options: Options) -> Iterator[Row]:
    n_rows = 5000 if options.quick else 50_000
    rng = np.random.default_rng(0)
    images = options.split("MNIST").X[:n_rows]
    hasher = SpectralHashing(64, affinity="linear", max_samples=5000, random_state=0)
    learned = pack_codes(hasher.fit_transform(images))
    cases = {
        "random, radius 8": (planted(n_rows, 64, 8), 8),
        "random, radius 12": (planted(n_rows, 64, 12), 12),
        "random, radius 18": (planted(n_rows, 64, 18), 18),
        "skewed bits, radius 3": (planted(n_rows, 64, 3, rng.beta(0.2, 0.6, 64)), 3),
        "16 bits four times over, radius 4": (np.tile(planted(n_rows, 16, 1), 4), 4),
        "500 distinct codes, radius 3": (planted(500, 64, 3)[rng.integers(500, size=n_rows)], 3),
        "learned from MNIST, radius 3": (learned, 3),
        "learned from MNIST, radius 10": (learned, 10),
    }
    for name, case in progress(cases.items()):
        yield race(
            name, "all distances", partial(all_pairs, *case), partial(by_scan, *case), rounds=2
        )


def growth(n_rows: int) -> Iterator[Row]:
    codes = planted(n_rows, 64, 3)
    seconds = median_seconds(partial(all_pairs, codes, 3))
    tracemalloc.start()
    n_pairs = all_pairs(codes, 3).nnz // 2
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    index = HammingNeighbors(radius=3).fit(codes)
    without_tables = sys.getsizeof(index)
    one_query = partial(index.radius_neighbors, codes[:1])
    batch = partial(index.radius_neighbors, codes[:BATCH_QUERIES])
    first_queries = median_seconds(one_query, 20)
    first_batch = median_seconds(batch, 3)  # A few more would make it keep tables.
    for _ in range(3000):
        one_query()
    yield {
        "codes": f"{n_rows:,}",
        "pairs": n_pairs,
        "all": seconds,
        "peak": peak / n_rows,
        "first": 1e3 * first_queries,
        "later": 1e3 * median_seconds(one_query, 20),
        "first_batch": 1e3 * first_batch,
        "later_batch": 1e3 * median_seconds(batch, 20),
        "kept": (sys.getsizeof(index) - without_tables) / n_rows,
    }


def measure(options: Options) -> Iterator[Row]:
    search_backend()
    shrink = 50 if options.quick else 1
    yield from beside_faiss(1_000_000 // shrink, 64, 3)
    yield from beside_faiss(250_000 // shrink, 256, 15)
    yield from beside_the_scan(options)
    for n_rows in (100_000, 1_000_000):
        yield from growth(n_rows // shrink)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {
        "pairs": "{pairs:,.0f}",
        "all pairs, s": "{all:.3f}",
        "peak bytes a code": "{peak:.0f}",
        "one query, ms": "{first:.1f} ({later:.1f})",
        "100 queries, ms": "{first_batch:.1f} ({later_batch:.1f})",
        "kept bytes a code": "{kept:.0f}",
    }
    return {
        "all pairs": ratio_table(frame[frame.work.notna()]),
        "growth of all pairs": listing(frame, "codes", columns),
    }
