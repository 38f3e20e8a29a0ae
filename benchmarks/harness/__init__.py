"""What every experiment shares: options, timing, saved results, and tables from them."""

from benchmarks.harness.running import (
    QUICK_ROWS,
    RESULTS,
    Options,
    Row,
    load,
    median_seconds,
    progress,
    timed,
)
from benchmarks.harness.tables import listing, pivot

__all__ = [
    "QUICK_ROWS",
    "RESULTS",
    "Options",
    "Row",
    "listing",
    "load",
    "median_seconds",
    "pivot",
    "progress",
    "timed",
]
