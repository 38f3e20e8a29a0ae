"""Running an experiment: measuring, saving the rows with their stamp, and reporting."""

import json
import os
import platform
import re
import subprocess
from collections import defaultdict
from dataclasses import replace
from datetime import date
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

import mgbo_hash
from benchmarks.harness.options import Options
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
    "pynndescent",
)


def result_path(name: str, options: Options) -> Path:
    """Where an experiment's rows are saved."""
    folder = RESULTS / "quick" if options.quick else RESULTS
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.json"


def measure(experiment: ModuleType, options: Options, path: Path, *, reuse: bool) -> None:
    """Run an experiment, and save its rows under one stamp."""
    if reuse and path.exists():
        options = replace(options, saved=tuple(json.loads(path.read_text())["rows"]))
    stamp = json.dumps(environment())
    lines = ",\n".join(json.dumps(row, default=float) for row in experiment.measure(options))
    path.write_text(f'{{"environment": {stamp},\n"rows": [\n{lines}\n]}}\n')


def report(experiment: ModuleType, options: Options, path: Path) -> None:
    """Print the tables of the saved rows. Those of a full run also replace theirs in the docs."""
    rows = pd.DataFrame(json.loads(path.read_text())["rows"])
    figures = path.parent if options.quick else DOCS / "figures"
    for title, table in experiment.report(rows, figures).items():
        text = markdown(table)
        print(f"\n{title}\n\n{text}")
        if not options.quick:
            replace_in_docs(title, text)
    replace_in_docs("stamps", markdown(stamp_table()))


def stamp_table() -> pd.DataFrame:
    """The saved experiments, by the processor that they ran on."""
    names = defaultdict(list)
    for path in sorted(RESULTS.glob("*.json")):
        stamp = json.loads(path.read_text())["environment"]
        names[stamp["cpu"]].append(f"`{path.stem}`")
    rows = [(cpu, ", ".join(own)) for cpu, own in sorted(names.items())]
    return pd.DataFrame(rows, columns=["processor", "experiments"]).set_index("processor")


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
