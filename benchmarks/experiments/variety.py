"""Other data and settings: unequal classes, multilabel y, text, an MLP and max_samples."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from benchmarks import data
from benchmarks.experiments.paper.supervised import Arena
from benchmarks.harness import QUICK_ROWS, Options, Row, pivot, progress
from benchmarks.harness.scoring import DATA_SETS, fit_and_score, retrieval
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing


def measure(options: Options) -> Iterator[Row]:
    for table in (hard_labels, text, settings):
        for row in table(options):
            yield {"table": table.__name__} | row


def hard_labels(options: Options) -> Iterator[Row]:
    for name, make in progress(
        [("400 unequal classes", data.unequal_classes), ("40 labels", data.tagged)]
    ):
        arena = Arena(data.split(*make(0), 0, QUICK_ROWS if options.quick else None))
        for bits in (16, 64):
            cell = {"data": name, "bits": bits}
            hasher = SupervisedDiscreteHashing(bits, random_state=0)
            yield cell | {"method": "SupervisedDiscreteHashing"} | fit_and_score(hasher, arena.data)
            baselines = arena.label_solvers(bits)
            codes = {
                "its training codes": hasher.training_codes_,
                "SDH": baselines["SDH"](),
            }
            for method, B in codes.items():
                for targets in ("prototypes", "codes"):
                    scores = retrieval(arena.data, *arena.encode(B, "RBF", targets))
                    yield cell | {"method": f"{method}, shared RBF on {targets}"} | scores


def text(options: Options) -> Iterator[Row]:
    corpus = data.split(*data.docstrings(), 0, QUICK_ROWS if options.quick else None)
    for hasher in progress(
        [
            SupervisedDiscreteHashing(),
            SupervisedDiscreteHashing(hash_function="linear"),
            SpectralHashing(),
            SpectralHashing(affinity="linear"),
        ]
    ):
        row = {"method": repr(hasher), "data": f"{corpus.X.shape[0]:,} x {corpus.X.shape[1]:,}"}
        yield row | fit_and_score(hasher.set_params(random_state=0), corpus)


def settings(options: Options) -> Iterator[Row]:
    warnings.simplefilter("ignore", ConvergenceWarning)  # The MLP gets a set number of epochs.
    for name in DATA_SETS:
        split = options.split(name)
        mlp = MLPClassifier(512, batch_size=256, max_iter=2 if options.quick else 10)
        hashers = {"supervised, MLP": SupervisedDiscreteHashing(hash_function=mlp)}
        for kind, estimator in [
            ("supervised", SupervisedDiscreteHashing),
            ("spectral", SpectralHashing),
        ]:
            for size in (None, 20_000, 5000):
                hashers[f"{kind}, max_samples={size}"] = estimator(max_samples=size)
        for method, hasher in progress(hashers.items()):
            scores = fit_and_score(hasher.set_params(n_bits=64, random_state=0), split)
            yield {"method": method, "data": name} | scores


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    parts = dict(list(frame.groupby("table")))
    labels = parts["hard_labels"].astype({"bits": int})
    return {
        "hard labels": pivot(labels, "method", ["data", "bits"], "{map:.3f}"),
        "text": pivot(parts["text"], "method", "data", "{map:.3f}; {seconds:.1f} s"),
        "settings": pivot(parts["settings"], "method", "data", "{map:.3f}; {seconds:.1f} s"),
    }
