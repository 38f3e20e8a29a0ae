"""Running an experiment: its options, a progress bar, timing, and the saved results."""

import json
import os
import platform
import re
import subprocess
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import mgbo_hash
from benchmarks import data
from benchmarks.harness.processes import ROOT
from benchmarks.harness.tables import DOCS, markdown, replace_in_docs

RESULTS = Path(__file__).parents[1] / "results"
PACKAGES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "numba",
    "faiss-cpu",
    "implicit",
    "pymanopt",
)
DATA_SETS = {
    "MNIST": data.mnist,
    "CIFAR-10": data.cifar10,
    "WordNet": data.wordnet,
    "BANKING77": data.banking77,
    "HWU64": data.hwu64,
    "both intent sets": data.both_intent_sets,
    "noisy clusters": lambda folder: data.noisy_clusters(seed=0),
}
QUICK_ROWS = 3000
SETTLING_SECONDS = 0.3  # BLAS and OpenMP threads spin for a while after the work before.

Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """The data folder, the size of the run, and the rows that it need not measure again."""

    folder: Path | None
    quick: bool
    n_seeds: int = 3
    only: str | None = None
    saved: tuple[Row, ...] = ()

    def rows(self, cell: Row, measure: Callable[[], Iterable[Row]]) -> list[Row]:
        """A cell's rows: the saved ones, if there are any and ``only`` names none of its values."""
        saved = [row for row in self.saved if cell.items() <= row.items()]
        if saved and self.only and not any(re.search(self.only, str(one)) for one in cell.values()):
            return saved
        return [cell | row for row in measure()]

    def split(
        self, name: str, seed: int = 0, max_rows: int | None = None, *, unseen: bool = False
    ) -> data.Split:
        """Queries and database of one of the data sets."""
        X, y = _read(name, self.folder)
        return data.split(X, y, seed, QUICK_ROWS if self.quick else max_rows, unseen=unseen)

    @property
    def seeds(self) -> range:
        """Each seed sets a split and the methods' own randomness."""
        return range(1 if self.quick else self.n_seeds)


@cache
def _read(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    return DATA_SETS[name](folder)


def run(name: str, experiment: ModuleType, options: Options, *, report_only: bool) -> None:
    """Measure, save, and report. A full run also rewrites its tables and figures in docs/."""
    folder = RESULTS / "quick" if options.quick else RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.json"
    if not report_only:
        if path.exists():
            options = replace(options, saved=tuple(json.loads(path.read_text())["rows"]))
        stamp = json.dumps(environment())
        lines = ",\n".join([json.dumps(row, default=float) for row in experiment.measure(options)])
        path.write_text(f'{{"environment": {stamp},\n"rows": [\n{lines}\n]}}\n')
    figures = folder if options.quick else DOCS / "figures"
    for title, table in experiment.report(load(path), figures).items():
        text = markdown(table)
        print(f"\n{title}\n\n{text}")
        if not options.quick:
            replace_in_docs(title, text)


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


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of some calls, on a settled machine."""
    time.sleep(SETTLING_SECONDS)
    return float(np.median([timed(work)[1] for _ in range(repeats)]))


def commit() -> str | None:
    """The commit that is checked out, with "-dirty" after it if the package has changed since."""
    try:
        head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True)
        changes = subprocess.check_output(["git", "status", "--porcelain", "mgbo_hash"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return None
    return head.strip() + ("-dirty" if changes else "")


def environment() -> dict[str, Any]:
    """What a result was measured with: our version and commit, the hardware, and the libraries."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model, family = (re.search(rf"{name}\s*: (.*)", text) for name in ("model name", "cpu family"))
    installed = {package.name: package.version for package in metadata.distributions()}
    return {
        "version": mgbo_hash.__version__,
        "commit": commit(),
        "date": date.today().isoformat(),
        "cpu": f"{model[1]}, family {family[1]}" if model and family else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "packages": {name: installed.get(name) for name in PACKAGES},
    }
