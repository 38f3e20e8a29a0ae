"""What ``verbose=True`` shows."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

BAR_FORMAT = "{desc:<22} {percentage:3.0f}%|{bar:20}| {elapsed_s:.2f} s"


@contextmanager
def stage(name: str, verbose: bool, max_steps: int = 1) -> Iterator[Callable[[], object]]:
    """Show a stage and its time on stderr, as a progress bar where tqdm is installed.

    It yields a function that the stage may call after each of its steps.
    """
    if not verbose:
        yield lambda: None
        return
    start = time.perf_counter()
    try:
        from tqdm import tqdm
    except ImportError:
        tqdm = None
    if tqdm is None:
        yield lambda: None
        print(f"{name:<22} {time.perf_counter() - start:.2f} s", file=sys.stderr)
    else:
        with tqdm(desc=name, total=max_steps, bar_format=BAR_FORMAT) as bar:
            yield bar.update
            bar.update(max_steps - bar.n)
