"""Both estimators with their defaults on all of MNIST, as the mean of three seeds."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks.harness import Options, Row, listing, pivot, progress
from benchmarks.harness.scoring import MAP, fit_and_score
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing


def measure(options: Options) -> Iterator[Row]:
    lengths = [16, 32] if options.quick else [16, 32, 64, 128]
    for seed in progress(options.seeds):
        data = options.split("MNIST", seed, unseen=True)
        for estimator, bits in progress(
            product([SupervisedDiscreteHashing, SpectralHashing], lengths)
        ):
            scores = fit_and_score(estimator(bits, random_state=seed), data)
            yield {"estimator": estimator.__name__, "bits": bits, "seed": seed} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    details = {
        "MAP": MAP,
        "MAP, unseen rows": "{unseen:.3f} ± {unseen_sd:.3f}",
        "violations, encoded rows": "{encoded_balance:,.0f} / {encoded_orthogonality:,.0f}",
        "objective": "{objective:.3f}",
        "violations, training codes": "{balance:.0f} / {orthogonality:.0f}",
        "fit, s": "{seconds:.1f}",
    }
    return {
        "headline MAP": pivot(frame, "estimator", "bits", "{map:.3f} / {unseen:.3f}"),
        "headline details": listing(frame, ["estimator", "bits"], details),
    }
