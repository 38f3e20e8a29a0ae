"""Comparing times: both sides take turns, so that a slow spell of the machine falls on both."""

import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from tqdm import tqdm

from benchmarks.harness.options import Row
from benchmarks.harness.tables import listing

SETTLING_SECONDS = 0.3  # BLAS and OpenMP threads spin for a while after the work before.

Work = Callable[[], Any]


def progress(items: Any) -> Any:
    """The items, behind a progress bar."""
    return tqdm(list(items), leave=False)


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def median_seconds(work: Work, repeats: int = 5) -> float:
    """The median time of some calls, on a settled machine."""
    time.sleep(SETTLING_SECONDS)
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def race(
    work: str, baseline: str, ours: Work, theirs: Work, *, rounds: int = 5, repeats: int = 1
) -> Row:
    """The median seconds of both sides."""
    times = [[median_seconds(side, repeats) for side in (ours, theirs)] for _ in range(rounds)]
    seconds, baseline_seconds = np.median(times, axis=0)
    return {
        "work": work,
        "baseline": baseline,
        "seconds": seconds,
        "baseline_seconds": baseline_seconds,
    }


def numpy_seconds(work: Work, repeats: int = 1) -> Row:
    """The time without the compiled kernels."""
    with mock.patch.dict(os.environ, MGBO_HASH_BACKEND="numpy"):
        return {"numpy_seconds": median_seconds(work, repeats)}


def ratio_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Our time, and its ratio to the baseline's on each path that was timed."""
    frame = frame.assign(
        work=frame.work + ", beside " + frame.baseline,
        ours=1000 * frame.seconds,
        theirs=1000 * frame.baseline_seconds,
        ratio=frame.seconds / frame.baseline_seconds,
    )
    columns = {"ours, ms": "{ours:,.1f}", "baseline, ms": "{theirs:,.1f}", "ratio": "{ratio:.2f}"}
    if "numpy_seconds" in frame:
        frame["plain"] = frame.numpy_seconds / frame.baseline_seconds
        columns["ratio without numba"] = "{plain:.2f}"
    return listing(frame, "work", columns)
