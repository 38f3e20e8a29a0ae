"""What every experiment shares: options, timing, saved results, and tables from them."""

from benchmarks.harness.options import QUICK_ROWS, Options, Row, cells
from benchmarks.harness.tables import listing, pivot, with_spread
from benchmarks.harness.timing import median_seconds, progress, timed

__all__ = [
    "QUICK_ROWS",
    "Options",
    "Row",
    "cells",
    "listing",
    "median_seconds",
    "pivot",
    "progress",
    "timed",
    "with_spread",
]
