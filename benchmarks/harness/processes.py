"""Work in a fresh process, to read its own memory."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


@contextmanager
def fresh_process() -> Iterator[Callable[..., Any]]:
    """A function that makes calls in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield lambda work, *arguments: pool.submit(work, *arguments).result()


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """The result of one call in a fresh process."""
    with fresh_process() as call:
        return call(work, *arguments)


def gigabytes(field: str) -> float:
    """A size from Linux's status of this process: VmRSS is its memory now, and VmHWM its peak."""
    kibibytes = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kibibytes) * 1024 / 1e9
