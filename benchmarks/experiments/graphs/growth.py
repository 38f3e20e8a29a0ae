"""Time and peak memory of a fit on ever larger graphs, each in a fresh process. Needs Linux."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.data.graphs import adjacency, ring_links
from benchmarks.harness import Options, Row, listing, progress, timed
from benchmarks.harness.processes import apart, gigabytes
from benchmarks.harness.scoring import VIOLATIONS, violations
from mgbo_hash import SpectralHashing


def fit(n_nodes: int) -> Row:
    graph = adjacency(ring_links(n_nodes))
    before = gigabytes("VmRSS")
    hasher, seconds = timed(SpectralHashing(64, affinity="precomputed", random_state=0).fit, graph)
    return {
        "nodes": f"{n_nodes:,}",
        "links": graph.nnz // 2,
        "seconds": seconds,
        "gigabytes": gigabytes("VmHWM") - before,
        "objective": 1 - hasher.objective_,
        **violations(hasher.training_codes_),
    }


def measure(options: Options) -> Iterator[Row]:
    sizes = [3000] if options.quick else [30_000, 100_000, 300_000, 1_000_000]
    for n_nodes in progress(sizes):
        yield apart(fit, n_nodes)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    frame["microseconds"] = 1e6 * frame.seconds / frame.links
    frame["bytes"] = 1e9 * frame.gigabytes / frame.links
    columns = {
        "fit, s": "{seconds:.0f}",
        "µs a link": "{microseconds:.0f}",
        "peak GB": "{gigabytes:.2f}",
        "bytes a link": "{bytes:.0f}",
        "objective": "{objective:.3f}",
        "violations": VIOLATIONS,
    }
    return {"growth of a graph's fit": listing(frame, "nodes", columns)}
