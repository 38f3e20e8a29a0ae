"""Other data and settings: unequal classes, multilabel y, text, an MLP and max_samples."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import kneighbors_graph
from sklearn.neural_network import MLPClassifier
from sklearn.random_projection import GaussianRandomProjection

from benchmarks import data
from benchmarks.data.embeddings import banking77_texts
from benchmarks.experiments.paper.supervised import Arena
from benchmarks.harness import QUICK_ROWS, Options, Row, listing, pivot, progress
from benchmarks.harness.scoring import DATA_SETS, fit_and_score, retrieval
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import neighbor_recall


def measure(options: Options) -> Iterator[Row]:
    for table in (hard_labels, text, settings, smoothing, near_duplicates):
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


def smoothing(options: Options) -> Iterator[Row]:
    def links(X: Any) -> Any:
        graph = kneighbors_graph(X, 8)
        return graph + graph.T

    for seed in progress(options.seeds):
        splits = {
            "MNIST, 8,000 rows": options.split("MNIST", seed, 11_250, unseen=True),
            "BANKING77": options.split("BANKING77", seed, unseen=True),
            "400 unequal classes": data.split(*data.unequal_classes(seed), seed, unseen=True),
        }
        variants = {f"diffusion={steps}": {"diffusion": steps} for steps in ("auto", 0, 8, 32)}
        for name, split in splits.items():
            own = {"a graph of 8 neighbours": {"affinity": links}} if "MNIST" in name else {}
            for method, settings in (variants | own).items():
                hasher = SpectralHashing(random_state=seed, **settings)
                yield {"method": method, "data": name} | fit_and_score(hasher, split)


def near_duplicates(options: Options) -> Iterator[Row]:
    """How often a question with one wrong letter is nearest to its original, ties averaged."""
    texts = sorted(set(banking77_texts(options.folder)[0]))
    vectorizer = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 3), dtype=np.float32)
    X = vectorizer.fit_transform(texts)
    for seed in options.seeds:
        rng = np.random.default_rng(seed)
        originals, typos = rng.choice(len(texts), (1000, 1), replace=False), []
        for text in np.array(texts)[originals.ravel()]:
            place = rng.integers(len(text))
            typos.append(text[:place] + chr(rng.integers(97, 123)) + text[place + 1 :])
        planes = GaussianRandomProjection(64, random_state=seed)
        hashers = {
            "random planes": planes,
            "linear": SpectralHashing(64, affinity="linear", random_state=seed),
        }
        for method, hasher in hashers.items():
            codes = [
                hasher.fit(X).transform(vectorizer.transform(typos)) > 0,
                hasher.transform(X) > 0,
            ]
            yield {"method": method, "first": neighbor_recall(*codes, originals, k=1)}


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    parts = dict(list(frame.groupby("table")))
    labels = parts["hard_labels"].astype({"bits": int})
    return {
        "hard labels": pivot(labels, "method", ["data", "bits"], "{map:.3f}"),
        "text": listing(parts["text"], "method", {"MAP": "{map:.3f}", "fit, s": "{seconds:.1f}"}),
        "smoothing": pivot(parts["smoothing"], "method", "data", "{unseen:.3f} ± {unseen_sd:.3f}"),
        "near duplicates": listing(
            parts["near_duplicates"], "method", {"original first": "{first:.3f}"}
        ),
        "settings": listing(
            parts["settings"], ["data", "method"], {"MAP": "{map:.3f}", "fit, s": "{seconds:.1f}"}
        ),
    }
