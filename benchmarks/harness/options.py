"""What an experiment is told: where the data are, how large a run is, and how its cells run."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks import data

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

# One line of a result: the settings that name it, and the figures that were measured.
Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """The data folder, the size of the run, and the saved rows that baselines may reuse."""

    folder: Path | None
    quick: bool
    n_seeds: int = 3
    saved: tuple[Row, ...] = ()

    @property
    def seeds(self) -> range:
        """Each seed sets a split and the methods' own randomness."""
        return range(1 if self.quick else self.n_seeds)

    def split(
        self, name: str, seed: int = 0, max_rows: int | None = None, *, unseen: bool = False
    ) -> data.Split:
        """Queries and database of one of the data sets."""
        X, y = _read(name, self.folder)
        return data.split(X, y, seed, QUICK_ROWS if self.quick else max_rows, unseen=unseen)

    def in_parallel(
        self,
        work: Callable[..., Iterable[Row]],
        cells: list[Row],
        *,
        is_baseline: Callable[[Row], bool] = lambda cell: False,
    ) -> Iterator[Row]:
        """The rows of ``work(options, **cell)`` for each cell, with a process for each core.

        This suits measures of quality, which the number of threads never changes. A baseline's
        cell that has saved rows is not run again, so its work must record no time.
        """
        reused = [self._saved_rows(cell) if is_baseline(cell) else [] for cell in cells]
        missing = [cell for cell, rows in zip(cells, reused, strict=True) if not rows]
        jobs = (delayed(_rows_of)(work, replace(self, saved=()), cell) for cell in missing)
        results = Parallel(n_jobs=-1, batch_size=1, return_as="generator")(jobs)
        measured = iter(list(tqdm(results, total=len(missing), leave=False)))
        for rows in reused:
            yield from rows or next(measured)

    def _saved_rows(self, cell: Row) -> list[Row]:
        return [row | {"reused": True} for row in self.saved if cell.items() <= row.items()]


def cells(**axes: Iterable[Any]) -> list[Row]:
    """Every combination of one value from each axis. The last axis changes fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _rows_of(work: Callable[..., Iterable[Row]], options: Options, cell: Row) -> list[Row]:
    return [cell | row for row in work(options, **cell)]


@cache
def _read(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    return DATA_SETS[name](folder)
