"""Search and scoring, beside faiss and plain numpy, with and without the compiled kernels."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.harness import Options, Row, listing, progress
from benchmarks.harness.timing import numpy_seconds, race, ratio_table
from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    hamming_distances,
    search_backend,
)
from mgbo_hash.metrics import mean_average_precision

FLAT = "IndexBinaryFlat"
# The queries in a batch of Hamming search, and the neighbours of each.
N_QUERIES = 500
K = 100
# faiss's recipe for each baseline of the decoded search.
QUANTIZERS = {
    "faiss PQ": "PQ32np",
    "faiss PQ fast scan": "PQ64x4fs",
    "faiss OPQ fast scan": "OPQ64,PQ64x4fs",
    "faiss RaBitQ fast scan": "RR384,RaBitQfs",
}
TRAINING_ROWS = 16_384


def hamming(options: Options) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    n_rows = 20_000 if options.quick else 1_000_000
    for n_bits, n_distinct in [(64, None), (256, None), (1024, None), (64, 300)]:
        codes = rng.integers(256, size=(N_QUERIES + n_rows, n_bits // 8), dtype=np.uint8)
        name = f"{n_bits} bits"
        if n_distinct is not None:
            codes = codes[rng.integers(n_distinct, size=len(codes))]
            name += f", {n_distinct} distinct"
        queries, database = np.split(codes, [N_QUERIES])
        ours = HammingNeighbors(K).fit(database)
        theirs = faiss.IndexBinaryFlat(n_bits)
        theirs.add(database)
        distances, _ = ours.kneighbors(queries[:50])
        np.testing.assert_array_equal(distances, theirs.search(queries[:50], K)[0])

        batch = partial(ours.kneighbors, queries)
        their_batch = partial(theirs.search, queries, K)
        yield race(f"{name}, a batch", FLAT, batch, their_batch) | numpy_seconds(batch)
        if n_distinct is not None:
            continue
        if n_bits <= 256:
            one = partial(ours.kneighbors, queries[:1])
            their_one = partial(theirs.search, queries[:1], K)
            row = race(f"{name}, one query", FLAT, one, their_one, rounds=11, repeats=50)
            yield row | numpy_seconds(one, 50)
            plain_batch = partial(in_small_batches, ours, queries)
            yield race(
                f"{name}, a batch", "ours in batches too small for its tables", batch, plain_batch
            )
        their_fit = partial(add, n_bits, database)
        yield race(
            f"{name}, indexing", "its add", partial(ours.fit, database), their_fit, repeats=7
        )


def in_small_batches(index: HammingNeighbors, queries: np.ndarray) -> None:
    for batch in np.array_split(queries, len(queries) // 20):
        index.kneighbors(batch)


def add(bits: int, database: np.ndarray) -> None:
    faiss.IndexBinaryFlat(bits).add(database)


def decoded(options: Options) -> Iterator[Row]:
    """Recall is in WordNet. Times are in 300,000 rows: it, its negation, and a part of it again."""
    data = options.split("WordNet")
    queries, truth = data.X_query, exact_neighbors(data.X_query, data.X, 10)
    copies = np.vstack([-data.X, data.X[::-1]])[: 300_000 - len(data.X)]
    hasher = ReconstructiveHashing(224, random_state=0)
    ours = CompressedNeighbors(hasher, n_neighbors=10, n_cells=None).fit(data.X)
    found = ours.kneighbors(queries)[1]
    batch, one = (partial(ours.kneighbors, asked) for asked in (queries, queries[:1]))
    ours.partial_fit(copies)
    row = {
        "recall": recall(found, truth),
        "bytes": ours.codes_.shape[1] + 4,  # Its scale and its shift.
    }
    plain = numpy_seconds(batch)
    yield row | {"method": "CompressedNeighbors"}
    for method, recipe in QUANTIZERS.items():
        theirs = faiss.index_factory(384, recipe)
        theirs.train(data.X[:TRAINING_ROWS])
        theirs.add(data.X)
        row |= {
            "recall": recall(theirs.search(queries, 10)[1], truth),
            "bytes": theirs.sa_code_size(),
        }
        theirs.add(copies)
        their_batch, their_one = (
            partial(theirs.search, asked, 10) for asked in (queries, queries[:1])
        )
        yield row | {"method": method}
        if method in ("faiss PQ", "faiss PQ fast scan"):
            yield race("decoded, a batch", method, batch, their_batch) | plain
            yield race("decoded, one query", method, one, their_one, repeats=50) | numpy_seconds(
                one, 5
            )


def scoring(options: Options) -> Iterator[Row]:
    rng, n = np.random.default_rng(0), 5000 if options.quick else 100_000
    codes = rng.integers(256, size=(n, 8), dtype=np.uint8)
    # The baseline is handed its uint8 distances, and is charged for the sort alone.
    distances = hamming_distances(codes[:1000], codes).astype(np.uint8)

    def sort() -> None:
        for row in distances:
            row.argsort(kind="stable")

    labels = {
        "10 classes": rng.integers(10, size=n),
        "21 of 200 labels a row": sparse.csr_array(rng.random((n, 200)) < 21 / 200),
    }
    for name, y in labels.items():
        work = partial(mean_average_precision, codes[:1000], codes, y[:1000], y)
        yield race(f"MAP, {name}", "an argsort a query", work, sort) | numpy_seconds(work)


def measure(options: Options) -> Iterator[Row]:
    if search_backend() != "numba":
        raise SystemExit("This experiment needs the extra 'fast'.")
    for part in progress([hamming, decoded, scoring]):
        yield from part(options)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    points = frame[frame.method.notna()]
    columns = {"bytes": "{bytes:.0f}", "recall": "{recall:.3f}"}
    return {
        "search": ratio_table(frame[frame.method.isna()]),
        "fast scans": listing(points, "method", columns),
    }
