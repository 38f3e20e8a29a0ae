"""What every experiment shares: options, a progress bar, saved results, and tables from them."""

import argparse
import json
import os
import platform
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from benchmarks import data

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
PACKAGES = ("mgbo-hash", "numpy", "scipy", "scikit-learn", "faiss-cpu", "aghasher", "pymanopt")
QUICK_ROWS = 3000

Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """The data folder, and whether to run a small version of the experiment."""

    folder: Path | None
    quick: bool

    def split(self, name: str, seed: int = 0, max_rows: int | None = None) -> data.Split:
        """Queries and database of "MNIST" or "CIFAR-10"."""
        X, y = {"MNIST": data.mnist, "CIFAR-10": data.cifar10}[name](self.folder)
        return data.split(X, y, seed, QUICK_ROWS if self.quick else max_rows)


def run(
    name: str,
    measure: Callable[[Options], Iterator[Row]],
    report: Callable[[pd.DataFrame, Path], dict[str, pd.DataFrame]],
) -> None:
    """Measure, save, and report. A full run also rewrites its tables and figures in docs/."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}")
    parser.add_argument(
        "--data", type=Path, help="folder of mnist.npz and cifar10-jpeg.tar.xz; without it, OpenML"
    )
    parser.add_argument("--quick", action="store_true", help="a small run that leaves docs/ alone")
    parser.add_argument("--report", action="store_true", help="only remake tables and figures")
    arguments = parser.parse_args()
    folder = RESULTS / "quick" if arguments.quick else RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.json"
    if not arguments.report:
        rows = [
            json.dumps(row, default=float)
            for row in measure(Options(arguments.data, arguments.quick))
        ]
        lines = ",\n".join(rows)
        path.write_text(f'{{"environment": {json.dumps(environment())},\n"rows": [\n{lines}\n]}}\n')
    frame = load(path)
    for title, table in report(frame, folder if arguments.quick else DOCS / "figures").items():
        text = markdown(table)
        print(f"\n{title}\n\n{text}")
        if not arguments.quick:
            _replace_in_docs(title, text)


def load(path: Path) -> pd.DataFrame:
    """The rows of a saved experiment."""
    return pd.DataFrame(json.loads(path.read_text())["rows"])


def progress(items: Any) -> Any:
    """The items, behind a progress bar."""
    return tqdm(list(items), leave=False)


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def environment() -> dict[str, Any]:
    """Versions and hardware."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {package.name: package.version for package in metadata.distributions()}
    return {
        "date": date.today().isoformat(),
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "packages": {name: installed.get(name) for name in PACKAGES},
    }


def pivot(frame: pd.DataFrame, index: Any, columns: Any, template: str) -> pd.DataFrame:
    """A table whose cells fill a template from the mean of their rows, in order of appearance."""
    index, columns = ([keys] if isinstance(keys, str) else list(keys) for keys in (index, columns))
    means = frame.groupby(index + columns, sort=False).mean(numeric_only=True).reset_index()
    cells: dict[str, dict[str, str]] = {}
    for row in means.to_dict("records"):
        across, down = (", ".join(str(row[key]) for key in keys) for keys in (columns, index))
        cells.setdefault(down, {})[across] = template.format(**row).replace("nan", "-")
    table = pd.DataFrame(list(cells.values()), index=list(cells)).fillna("")
    return table.rename_axis(f"{', '.join(index)} \\ {', '.join(columns)}")


def listing(frame: pd.DataFrame, index: Any, templates: dict[str, str]) -> pd.DataFrame:
    """A table with a column for each template."""
    columns = [
        pivot(frame.assign(title=title), index, "title", cell) for title, cell in templates.items()
    ]
    return pd.concat(columns, axis=1).rename_axis(
        index if isinstance(index, str) else ", ".join(index)
    )


def markdown(table: pd.DataFrame) -> str:
    """A table as Markdown."""
    table = table.reset_index()
    lines = [table.columns, ["---"] + ["--:"] * (table.shape[1] - 1), *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _replace_in_docs(title: str, text: str) -> None:
    pattern = re.compile(rf"(<!-- {re.escape(title)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        page.write_text(
            pattern.sub(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text())
        )
