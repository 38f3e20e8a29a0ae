"""The graph of 15 neighbours, fit included, beside scikit-learn's and pynndescent's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pynndescent import PyNNDescentTransformer
from sklearn.neighbors import KNeighborsTransformer

from benchmarks.baselines.quantizers import exact_neighbors, recall
from benchmarks.harness import Options, Row, listing, progress, timed
from mgbo_hash import NeighborsTransformer

K = 15
WARM_UP_ROWS = 20_000
METHODS = {
    "NeighborsTransformer": NeighborsTransformer,
    "scikit-learn": KNeighborsTransformer,
    "pynndescent": PyNNDescentTransformer,
}
CELLS = [("WordNet", 20_000), ("WordNet", None), ("MNIST", 40_000)]


def measure(options: Options) -> Iterator[Row]:
    for name, size in progress(CELLS):
        X = options.split(name).X[:size]
        truth = exact_neighbors(X[:1000], X, K + 1)
        # Neither side is charged for compiling, and what numba compiles depends on the data.
        for transformer in (NeighborsTransformer, PyNNDescentTransformer):
            transformer(n_neighbors=K).fit_transform(X[:WARM_UP_ROWS])
        for method, transformer in METHODS.items():
            graph, seconds = timed(transformer(n_neighbors=K).fit_transform, X)
            found = np.array(
                [
                    np.resize(row, K + 1)
                    for row in np.split(graph.indices, graph.indptr[1:1001])[:1000]
                ]
            )
            score = (recall(found, truth) * (K + 1) - 1) / K  # A row finds itself for nothing.
            yield {
                "data": f"{name}, {len(X):,} rows",
                "method": method,
                "recall": score,
                "seconds": seconds,
            }


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    return {
        "graph": listing(
            frame, ["data", "method"], {"recall": "{recall:.3f}", "seconds": "{seconds:.1f}"}
        )
    }
