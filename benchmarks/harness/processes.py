"""Work in a fresh process: to read its peak memory, or to run it on an earlier release."""

import re
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

ROOT = Path(__file__).parents[2]


@contextmanager
def fresh_process(package_folder: Path) -> Iterator[Callable[..., Any]]:
    """A function that makes calls in a new process, which imports mgbo_hash from that folder."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        # A function of this module would import the package before the path was set.
        pool.submit(exec, f"import sys; sys.path.insert(0, {str(package_folder)!r})", {}).result()
        yield lambda work, *arguments: pool.submit(work, *arguments).result()


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """The result of one call in a fresh process."""
    with fresh_process(ROOT) as call:
        return call(work, *arguments)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A temporary folder that holds the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit, "mgbo_hash"], cwd=ROOT)
    with TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def gigabytes(field: str) -> float:
    """A size from Linux's status of this process: VmRSS is its memory now, and VmHWM its peak."""
    kibibytes = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kibibytes) * 1024 / 1e9
