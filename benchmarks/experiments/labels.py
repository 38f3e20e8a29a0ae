"""Labels as people have them: classes that come later, few labels, and thousands of classes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import average_precision_score

from benchmarks.baselines.projections import itq
from benchmarks.data import Split, small_classes, split, topics
from benchmarks.harness import Options, Row, listing, pivot, progress
from benchmarks.harness.scoring import style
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


def few_labels(options: Options, seed: int) -> Iterator[Row]:
    for name, count in [("MNIST", 10), ("BANKING77", 3)]:
        data = options.split(name, seed)  # Its rows are shuffled.
        rows = np.concatenate([np.flatnonzero(data.y == y)[:count] for y in np.unique(data.y)])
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
                "map": map_of(hasher, data),
            }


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
                "map": score(split(*make(count), seed)),
            }
    data = options.split("MNIST", seed, 21_000)
    for n in (len(data.y) - 1, len(data.y)):
        part = replace(data, X=data.X[:n], y=data.y[:n])
        yield {"change": "MNIST, ridge in rounds", "side": f"{n:,} rows", "map": score(part)}
    X, y = small_classes(500, size=10)
    data = split(X, np.eye(500, dtype=np.int8)[y], seed)
    tags = data.y.copy()
    tags[0, tags[0].argmin()] = 1
    for side, labels in [("one label a row", data.y), ("one row with two", tags)]:
        yield {
            "change": "500 labels, 32 bits",
            "side": side,
            "map": score(replace(data, y=labels), 32),
        }


def measure(options: Options) -> Iterator[Row]:
    for part in progress([new_classes, few_labels, many_classes, thresholds]):
        for seed in options.seeds[: 1 if part is thresholds else None]:
            for row in part(options, seed):
                yield {"table": part.__name__, "seed": seed} | row


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    parts, cell = dict(list(frame.groupby("table"))), "{map:.3f} ± {map_sd:.3f}"
    draw(
        parts["new_classes"].groupby("method", sort=False)[["known", "new"]].mean(),
        figures / "detail.png",
    )
    columns = {
        "known classes": "{known:.3f} ± {known_sd:.3f}",
        "new classes": "{new:.3f} ± {new_sd:.3f}",
    }
    sides = parts["thresholds"].assign(
        text=lambda rows: rows.side + ": " + rows["map"].map("{:.3f}".format)
    )
    return {
        "new classes": listing(parts["new_classes"], "method", columns),
        "few labels": pivot(parts["few_labels"], "method", "data", cell),
        "many classes": listing(parts["many_classes"], "method", {"MAP": cell}),
        "thresholds": sides.groupby("change", sort=False).text.agg("; ".join).to_frame("MAP"),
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
