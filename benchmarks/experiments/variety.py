"""Other data and settings: unequal classes, multilabel y, text, an MLP and max_samples."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import kneighbors_graph
from sklearn.neural_network import MLPClassifier

from benchmarks import data
from benchmarks.experiments.paper.supervised import Arena
from benchmarks.harness import QUICK_ROWS, Options, Row, cells, listing, pivot
from benchmarks.harness.scoring import DATA_SETS, UNSEEN_MAP, fit_and_score, retrieval
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing

SYNTHETIC = {"400 unequal classes": data.unequal_classes, "40 labels": data.tagged}
TEXT_HASHERS = [
    SupervisedDiscreteHashing(),
    SupervisedDiscreteHashing(hash_function="linear"),
    SpectralHashing(),
    SpectralHashing(affinity="linear"),
]
MLP = MLPClassifier(512, batch_size=256, max_iter=10)
SETTINGS = {
    "supervised, defaults": SupervisedDiscreteHashing(64),
    "supervised, max_samples=20000": SupervisedDiscreteHashing(64, max_samples=20_000),
    "supervised, max_samples=5000": SupervisedDiscreteHashing(64, max_samples=5000),
    "supervised, an MLP": SupervisedDiscreteHashing(64, hash_function=MLP),
    "spectral, defaults": SpectralHashing(64),
    "spectral, max_samples=20000": SpectralHashing(64, max_samples=20_000),
    "spectral, max_samples=5000": SpectralHashing(64, max_samples=5000),
}


def synthetic_split(options: Options, name: str, seed: int) -> data.Split:
    X, y = SYNTHETIC[name](seed)
    return data.split(X, y, seed, QUICK_ROWS if options.quick else None, unseen=True)


def hard_labels(options: Options, seed: int) -> Iterator[Row]:
    for name in SYNTHETIC:
        arena = Arena(synthetic_split(options, name, seed), seed)
        for bits in (16, 64):
            cell = {"data": name, "bits": bits}
            hasher = SupervisedDiscreteHashing(bits, random_state=seed)
            yield cell | {"method": "SupervisedDiscreteHashing"} | fit_and_score(hasher, arena.data)
            training_codes = {
                "our codes": hasher.training_codes_,
                "SDH's codes": arena.label_solvers(bits)["SDH"](),
            }
            for method, codes in training_codes.items():
                for targets in ("prototypes", "codes"):
                    scores = retrieval(arena.data, *arena.encode(codes, "RBF", targets))
                    yield cell | {"method": f"{method}, SDH's RBF on {targets}"} | scores


def text(options: Options, seed: int) -> Iterator[Row]:
    X, y = data.docstrings()
    corpus = data.split(X, y, seed, QUICK_ROWS if options.quick else None, unseen=True)
    for hasher in TEXT_HASHERS:
        seeded = clone(hasher).set_params(random_state=seed)
        yield {"method": f"`{hasher!r}`"} | fit_and_score(seeded, corpus)


def settings(options: Options, seed: int) -> Iterator[Row]:
    warnings.simplefilter("ignore", ConvergenceWarning)  # The MLP gets a set number of epochs.
    for name in DATA_SETS:
        split = options.split(name, seed, unseen=True)
        for method, hasher in SETTINGS.items():
            seeded = clone(hasher).set_params(random_state=seed)
            yield {"method": method, "data": name} | fit_and_score(seeded, split)


def smoothing(options: Options, seed: int) -> Iterator[Row]:
    def links(X: Any) -> Any:
        graph = kneighbors_graph(X, 8)
        return graph + graph.T

    splits = {
        "MNIST, 8,000 rows": options.split("MNIST", seed, 11_250, unseen=True),
        "BANKING77": options.split("BANKING77", seed, unseen=True),
        "400 unequal classes": synthetic_split(options, "400 unequal classes", seed),
    }
    variants = {f"diffusion={steps}": {"diffusion": steps} for steps in ("auto", 0, 8, 32)}
    for name, split in splits.items():
        own = {"a graph of 8 neighbours": {"affinity": links}} if "MNIST" in name else {}
        for method, parameters in (variants | own).items():
            hasher = SpectralHashing(random_state=seed, **parameters)
            yield {"method": method, "data": name} | fit_and_score(hasher, split)


PARTS = {part.__name__: part for part in (settings, hard_labels, smoothing, text)}


def run_cell(options: Options, table: str, seed: int) -> Iterator[Row]:
    return PARTS[table](options, seed)


def measure(options: Options) -> Iterator[Row]:
    return options.in_parallel(run_cell, cells(table=PARTS, seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    parts = dict(list(frame.groupby("table")))
    labels = parts["hard_labels"].astype({"bits": int})
    return {
        "hard labels": pivot(labels, "method", ["data", "bits"], UNSEEN_MAP),
        "text": listing(parts["text"], "method", {"MAP": UNSEEN_MAP}),
        "smoothing": pivot(parts["smoothing"], "method", "data", UNSEEN_MAP),
        "settings": pivot(parts["settings"], "method", "data", UNSEEN_MAP),
    }
