"""Labels as people have them: classes that come later, few labels, and thousands of classes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import average_precision_score

from benchmarks.baselines.projections import itq
from benchmarks.data import Split, long_tailed, small_classes, split, topics
from benchmarks.harness import Options, Row, cells, listing, pivot, with_spread
from benchmarks.harness.scoring import MAP, style
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import mean_average_precision

BITS = 64
DETAILS = (0, 0.25, 0.5, 0.75, 1)
LINEAR, FLOATS = "no labels, linear", "float embeddings"
# What changes, the data, and the numbers of classes on either side.
THRESHOLDS = [
    ("start from the centres", partial(small_classes, size=40, width=2), (64, 65)),
    ("centres join in", small_classes, (1000, 1020)),
    ("centres alone", small_classes, (1980, 2040, 2060)),
    ("sparse, centres join in", topics, (256, 257)),
    ("sparse, centres alone", topics, (500, 512)),
    ("momentum", partial(small_classes, size=50, width=2), (101, 103)),
]


def map_of(hasher: Any, data: Split) -> float:
    codes = hasher.transform(data.X_query), hasher.transform(data.X)
    return mean_average_precision(*codes, data.y_query, data.y)


def unseen_map(hasher: Any, data: Split, classes: Any = None) -> float:
    """MAP among the unseen rows, perhaps for the queries of some classes alone."""
    codes, n = hasher.transform(data.X_query), len(data.y_query) - data.n_unseen
    queries = np.flatnonzero(
        np.isin(data.y_query[:n], data.y_query if classes is None else classes)
    )
    return mean_average_precision(
        codes[queries], codes[n:], data.y_query[queries], data.y_query[n:]
    )


def first_of_each(y: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([np.flatnonzero(y == label)[:count] for label in np.unique(y)])


def float_map(data: Split) -> float:
    pairs = zip(data.y_query, data.X_query @ data.X.T, strict=True)
    return float(np.mean([average_precision_score(data.y == y, row) for y, row in pairs]))


def new_classes(options: Options, seed: int) -> Iterator[Row]:
    data = options.split("BANKING77", seed)
    kept_out = np.random.default_rng(seed).permutation(77)[:19]
    rows, queries = np.isin(data.y, kept_out), np.isin(data.y_query, kept_out)
    known, new = (
        Split(data.X[r], data.y[r], data.X_query[q], data.y_query[q])
        for r, q in [(~rows, ~queries), (rows, queries)]
    )
    hashers = {f"detail={one}": SupervisedDiscreteHashing(BITS, detail=one) for one in DETAILS}
    for method, hasher in (hashers | {LINEAR: SpectralHashing(BITS, affinity="linear")}).items():
        hasher.set_params(random_state=seed).fit(known.X, known.y)
        yield {"method": method, "known": map_of(hasher, known), "new": map_of(hasher, new)}
    yield {"method": FLOATS, "known": float_map(known), "new": float_map(new)}


def semi_supervised(options: Options, seed: int) -> Iterator[Row]:
    for name, count in [("MNIST", 10), ("BANKING77", 3)]:
        data = options.split(name, seed, unseen=True)  # Its rows are shuffled.
        rows = first_of_each(data.y, count)
        marked = np.full(len(data.y), -1)
        marked[rows] = data.y[rows]
        supervised = partial(SupervisedDiscreteHashing, BITS, random_state=seed)
        fits = {
            "unlabeled=-1": supervised(unlabeled=-1).fit(data.X, marked),
            "the labelled rows alone": supervised().fit(data.X[rows], data.y[rows]),
            "no labels": SpectralHashing(BITS, random_state=seed).fit(data.X),
        }
        for method, hasher in fits.items():
            yield {
                "method": method,
                "data": f"{name}, {count} a class",
                "map": unseen_map(hasher, data),
            }


def long_tails(options: Options, seed: int) -> Iterator[Row]:
    supervised = partial(SupervisedDiscreteHashing, 32, random_state=seed)
    for name, largest, smallest in [("MNIST", 5000, 10), ("BANKING77", 180, 2)]:
        data, order = long_tailed(options.split(name, seed, unseen=True), largest, smallest, seed)
        cut, n_common = first_of_each(data.y, 4 * smallest), len(order) - len(order) // 3
        fits = {
            "class_weight=None": supervised().fit(data.X, data.y),
            "balanced": supervised(class_weight="balanced").fit(data.X, data.y),
            "large classes cut down": supervised().fit(data.X[cut], data.y[cut]),
        }
        for (method, hasher), kind in product(fits.items(), ("rare", "common")):
            classes = order[n_common:] if kind == "rare" else order[:n_common]
            yield {
                "method": method,
                "data": f"{name}, {kind}",
                "map": unseen_map(hasher, data, classes),
            }
    rng, y = np.random.default_rng(seed), np.repeat([0, 1, 2], [4000, 10, 10])
    X, *unseen = 1.5 * rng.normal(size=(3, 32))[y] + rng.normal(size=(3, len(y), 32))
    data = Split(X, y, np.vstack(unseen), np.tile(y, 2), len(y))
    for method, weight in [("class_weight=None", None), ("balanced", "balanced")]:
        hasher = supervised(class_weight=weight).fit(X, y)
        yield {"method": method, "data": "Gaussian, rare", "map": unseen_map(hasher, data, [1, 2])}


def many_classes(options: Options, seed: int) -> Iterator[Row]:
    data = split(*small_classes(400 if options.quick else 4000, seed=seed), seed)
    planes = np.random.default_rng(seed).normal(size=(64, BITS))
    codes = {
        "random planes": (data.X_query @ planes > 0, data.X @ planes > 0),
        "ITQ": itq(data, BITS, seed),
    }
    for method, pair in codes.items():
        yield {"method": method, "map": mean_average_precision(*pair, data.y_query, data.y)}
    for kind in ("rbf", "linear"):
        hasher = SupervisedDiscreteHashing(BITS, hash_function=kind, random_state=seed)
        yield {"method": f"supervised, {kind}", "map": map_of(hasher.fit(data.X, data.y), data)}


def thresholds(options: Options, seed: int) -> Iterator[Row]:
    def score(data: Split, bits: int = BITS) -> float:
        return map_of(SupervisedDiscreteHashing(bits, random_state=seed).fit(data.X, data.y), data)

    for change, make, counts in THRESHOLDS[:1] if options.quick else THRESHOLDS:
        for count in counts:
            yield {
                "change": change,
                "side": f"{count:,} classes",
                "map": score(split(*make(count, seed=seed), seed)),
            }
    X, y = small_classes(500, size=10, seed=seed)
    data = split(X, np.eye(500, dtype=np.int8)[y], seed)
    tags = data.y.copy()
    tags[0, tags[0].argmin()] = 1
    for side, labels in [("one label a row", data.y), ("one row with two", tags)]:
        yield {
            "change": "500 labels, 32 bits",
            "side": side,
            "map": score(replace(data, y=labels), 32),
        }


PARTS = {
    part.__name__: part
    for part in (thresholds, semi_supervised, long_tails, new_classes, many_classes)
}


def run_cell(options: Options, table: str, seed: int) -> Iterator[Row]:
    return PARTS[table](options, seed)


def measure(options: Options) -> Iterator[Row]:
    return options.in_parallel(run_cell, cells(table=PARTS, seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    parts = dict(list(frame.groupby("table")))
    means = parts["new_classes"].groupby("method", sort=False)[["known", "new"]].mean()
    draw(means, figures / "detail.png")
    columns = {"known classes": with_spread("known"), "new classes": with_spread("new")}
    return {
        "new classes": listing(parts["new_classes"], "method", columns),
        "semi-supervised": pivot(parts["semi_supervised"], "method", "data", MAP),
        "long tails": pivot(parts["long_tails"], "data", "method", MAP),
        "many classes": listing(parts["many_classes"], "method", {"MAP": MAP}),
        "thresholds": listing(parts["thresholds"], ["change", "side"], {"MAP": MAP}),
    }


def draw(means: pd.DataFrame, path: Path) -> None:
    figure = Figure((6.5, 4.2), layout="constrained")
    ax = figure.subplots()
    ours = means[means.index.str.startswith("detail")]
    ax.plot(ours.known, ours.new, label="SupervisedDiscreteHashing, by detail", **style(0))
    for number, method in enumerate([LINEAR, FLOATS], 1):
        ax.plot(*means.loc[method], **style(number))
    for method, point in means.iterrows():
        ax.annotate(
            method.removeprefix("detail="),
            tuple(point),
            (5, 4),
            textcoords="offset points",
            fontsize=9,
        )
    ax.set(xlabel="MAP on known classes", ylabel="MAP on new classes")
    ax.margins(0.15, 0.1)
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=90)
