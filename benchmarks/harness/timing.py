"""Comparing times: both sides take turns, so that a slow spell of the machine falls on both."""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.harness.running import Row, median_seconds
from benchmarks.harness.tables import listing

Work = Callable[[], Any]


def race(
    work: str, baseline: str, ours: Work, theirs: Work, *, rounds: int = 3, repeats: int = 1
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
