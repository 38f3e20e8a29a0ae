"""Both estimators with their defaults on all of MNIST, as the mean of three seeds."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks.harness import Options, Row, pivot, progress, run
from benchmarks.scoring import fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing


def measure(options: Options) -> Iterator[Row]:
    seeds, lengths = ([0], [16, 32]) if options.quick else ([0, 1, 2], [16, 32, 64, 128])
    for seed in progress(seeds):
        data = options.split("MNIST", seed)
        for estimator, bits in progress(
            product([SupervisedDiscreteHashing, SpectralHashing], lengths)
        ):
            scores = fit_and_score(estimator(bits, random_state=seed), data)
            yield {"estimator": estimator.__name__, "bits": bits, "seed": seed} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    details = "{p500:.3f}; {balance:.0f} / {orthogonality:.0f}; {objective:.3f}; {seconds:.1f} s"
    return {
        "headline MAP": pivot(frame, "estimator", "bits", "{map:.3f}"),
        "headline details": pivot(frame, "estimator", "bits", details),
    }


if __name__ == "__main__":
    run("headline", measure, report)
