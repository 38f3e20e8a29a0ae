"""The indexes' times beside the previous release's. Both take turns, in fresh processes."""

from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Options, Row, pivot, progress, timed
from benchmarks.harness.processes import ROOT, apart, checked_out
from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    pack_codes,
    search_backend,
)

RELEASE = "1.2.0"
COMMIT = "68d9bd1aaaadaf78d18a1d35e57a30a8ff93adad"
N_ROUNDS = 3
N_CALLS = 480  # Each run of appends then has as many checks for drift.


def mean_seconds(call: Callable[[int], object], n_calls: int) -> float:
    """The least mean over five runs of calls, each call with a number of its own."""
    means = []
    for numbers in np.array_split(np.arange(n_calls), 5):
        _, seconds = timed(list, map(call, numbers.tolist()))
        means.append(seconds / len(numbers))
    return min(means)


def index_operations(name: str, index: Any, queries: np.ndarray, **options: Any) -> list[Row]:
    def search_one(number: int) -> None:
        index.kneighbors(queries[number, None], 10, **options)

    def remove_and_search(number: int) -> None:
        index.remove(2 * number + 1)
        search_one(number)

    size = f"{name}, {index.n_samples_fit_:,} rows"
    seconds = {
        "one query": mean_seconds(search_one, N_CALLS),
        "256 queries": mean_seconds(lambda _: index.kneighbors(queries[:256], 10, **options), 5),
        "remove a row": mean_seconds(lambda number: index.remove(2 * number), N_CALLS),
        "remove, then query": mean_seconds(remove_and_search, N_CALLS),
        "append a row": mean_seconds(lambda row: index.partial_fit(queries[row, None]), N_CALLS),
    }
    return [{"index": size, "work": work, "seconds": value} for work, value in seconds.items()]


def indexes(n_rows: int) -> list[Row]:
    search_backend()
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows + N_CALLS + 1, 64), np.float32)
    queries, X = np.split(X, [N_CALLS + 1])
    hamming = HammingNeighbors().fit(pack_codes(X > 0))
    rows = index_operations("Hamming", hamming, pack_codes(queries > 0))
    for name, n_cells in [("flat", None), ("cells", int(n_rows**0.5))]:
        hasher = ReconstructiveHashing(64, repair=False, max_samples=5000, random_state=0)
        index = CompressedNeighbors(hasher, n_cells=n_cells, n_probes=8).fit(X)
        rows += index_operations(name, index, queries)
    return rows


def measure(options: Options) -> Iterator[Row]:
    sizes = [1000] if options.quick else [1000, 1_000_000]
    with checked_out(COMMIT) as release_folder:
        for n_rows, _ in progress(product(sizes, range(N_ROUNDS))):
            for side, folder in [("now", ROOT), (RELEASE, release_folder)]:
                for row in apart(indexes, n_rows, package_folder=folder):
                    yield {"side": side} | row


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    least = frame.groupby(["index", "work", "side"], sort=False).seconds.min()
    now = least.xs("now", level="side")
    rows = pd.DataFrame({"micros": 1e6 * now, "ratio": now / least.xs(RELEASE, level="side")})
    table = pivot(rows.reset_index(), "index", "work", "{micros:,.1f} ({ratio:.2f})")
    return {"indexes beside the previous release": table}
