"""Times beside the previous release's. Both sides run in fresh processes, and take turns."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.data.graphs import adjacency, ring_links
from benchmarks.harness import Options, Row, listing, progress, timed
from benchmarks.harness.processes import ROOT, apart, checked_out
from mgbo_hash.optimize import Quadratic, solve

RELEASE = "1.2.0"
COMMIT = "68d9bd1aaaadaf78d18a1d35e57a30a8ff93adad"
N_ROUNDS = 3


def solve_ring(n_nodes: int) -> list[Row]:
    graph = adjacency(ring_links(n_nodes))
    scaling = sparse.diags_array(graph.sum(axis=1) ** -0.5)
    affinity = sparse.csr_array(scaling @ graph @ scaling, dtype=np.float32)
    result, seconds = timed(lambda: solve(Quadratic(-affinity), n_nodes, 64, random_state=0))
    work = f"solve, a ring of {n_nodes:,} nodes"
    return [{"work": work, "seconds": seconds, "objective": -result.objective / 64}]


def in_turns(work: Callable[[int], list[Row]], size: int, release_folder: Path) -> Iterator[Row]:
    for _ in progress(range(N_ROUNDS)):
        for side, folder in [("now", ROOT), (RELEASE, release_folder)]:
            for row in apart(work, size, package_folder=folder):
                yield {"side": side} | row


def measure(options: Options) -> Iterator[Row]:
    jobs = [(solve_ring, 3000 if options.quick else 100_000)]
    with checked_out(COMMIT) as folder:
        for work, size in jobs:
            cell = {"job": work.__name__, "size": size}
            yield from options.rows(cell, partial(in_turns, work, size, folder))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    medians = frame.groupby(["work", "side"], sort=False)[["seconds", "objective"]].median()
    now = medians.xs("now", level="side")
    before = medians.xs(RELEASE, level="side")
    rows = now.join(before, rsuffix="_before").reset_index()
    rows["ratio"] = rows.seconds / rows.seconds_before
    columns = {
        "now, s": "{seconds:.1f}",
        f"{RELEASE}, s": "{seconds_before:.1f}",
        "ratio": "{ratio:.2f}",
        "objective now": "{objective:.3f}",
        f"objective in {RELEASE}": "{objective_before:.3f}",
    }
    return {"solver beside the previous release": listing(rows, "work", columns)}
