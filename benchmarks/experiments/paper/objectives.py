"""The five families of objectives, as the page of the manual runs them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.harness import Options, Row, listing
from benchmarks.harness.tables import DOCS


def measure(options: Options) -> Iterator[Row]:
    page, scope = (DOCS / "objectives.md").read_text("utf-8"), dict[str, Any]()
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), scope)
    return ({"family": name, "map": score} for name, score in scope["scores"].items())


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    return {"objectives": listing(frame, "family", {"MAP at 16 bits": "{map:.3f}"})}
