"""Codes that survive a refit: warm starts, one code space for two views, and rejecting a query."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from benchmarks.data import Split
from benchmarks.harness import Options, Row, cells, listing, pivot, with_spread
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import mean_average_precision

WARM_HASHERS = {
    "labels": SupervisedDiscreteHashing(64, warm_start=True),
    "anchors": SpectralHashing(64, warm_start=True),
    "linear": SpectralHashing(64, affinity="linear", warm_start=True),
}
MAX_ROWS = 26_000
N_REFITS = 10


def cross_map(data: Split, asking: Any, stored: Any, classes: np.ndarray | None = None) -> float:
    """One model's queries among another's codes of unseen rows; perhaps of some classes alone."""
    is_query = np.arange(len(data.y_query)) < len(data.y_query) - data.n_unseen
    is_kept = np.isin(data.y_query, data.y_query if classes is None else classes)
    queries, rows = is_query & is_kept, ~is_query & is_kept
    codes = asking.transform(data.X_query[queries]), stored.transform(data.X_query[rows])
    return mean_average_precision(*codes, data.y_query[queries], data.y_query[rows])


def refits(options: Options, data: str, hasher: str, seed: int) -> Iterator[Row]:
    """The old model sees half of the rows and, with labels, four fifths of the classes."""
    split = options.split(data, seed, MAX_ROWS, unseen=True)
    X, y = split.X, split.y
    rng = np.random.default_rng(seed)
    known = np.unique(y)
    if hasher == "labels":
        known = rng.permutation(known)[: round(0.8 * len(known))]
    rows = np.isin(y, known) & (np.arange(len(y)) % 2 == 0)
    old = clone(WARM_HASHERS[hasher]).set_params(random_state=seed).fit(X[rows], y[rows])
    cold = clone(old).fit(X, y)
    warm = copy.deepcopy(old).fit(X, y)
    scores = {
        "old": cross_map(split, old, old, known),
        "cold_old": cross_map(split, cold, old, known),
        "warm_old": cross_map(split, warm, old, known),
        "cold": cross_map(split, cold, cold),
        "warm": cross_map(split, warm, warm),
    }
    for step in range(1, N_REFITS):
        rows = rng.random(len(y)) < 0.8
        warm.set_params(random_state=step).fit(X[rows], y[rows])
    yield scores | {"last_old": cross_map(split, warm, old, known)}


def two_views(options: Options, seed: int) -> Iterator[Row]:
    data = options.split("MNIST", seed, MAX_ROWS, unseen=True)
    views = {"top": slice(392), "bottom": slice(392, None)}
    hasher, codes = clone(WARM_HASHERS["labels"]).set_params(random_state=seed), {}
    for name, columns in views.items():
        codes[name] = hasher.fit(data.X[:, columns], data.y).transform(data.X_query[:, columns])
    n = len(data.y_query) - data.n_unseen
    for asking, stored in product(views, views):
        score = mean_average_precision(
            codes[asking][:n], codes[stored][n:], *np.split(data.y_query, [n])
        )
        yield {"queries": asking, "database": stored, "map": score}


def rejection(options: Options, seed: int) -> Iterator[Row]:
    data = options.split("BANKING77", seed, MAX_ROWS, unseen=True)
    others = options.split("WordNet", seed).X_query
    is_known = np.isin(np.arange(77), np.random.default_rng(seed).permutation(77)[:62])
    data = replace(data, X=data.X[is_known[data.y]], y=data.y[is_known[data.y]])
    hasher = SupervisedDiscreteHashing(64, random_state=seed).fit(data.X, data.y)
    rules = {
        "distance to the nearest class code": lambda X: (
            hasher.transform(X) @ hasher.class_codes_.T.astype(int)
        ).max(axis=1),
        "mean size of decision_function": lambda X: np.abs(hasher.decision_function(X)).mean(
            axis=1
        ),
    }
    known = data.X_query[is_known[data.y_query]]
    strangers = {"other intents": data.X_query[~is_known[data.y_query]], "WordNet": others}
    for (rule, score), (kind, X) in product(rules.items(), strangers.items()):
        truth = np.arange(len(known) + len(X)) < len(known)
        yield {
            "rule": rule,
            "strangers": kind,
            "auc": roc_auc_score(truth, score(np.vstack([known, X]))),
        }


def measure(options: Options) -> Iterator[Row]:
    grid = cells(data=["MNIST", "BANKING77"], hasher=WARM_HASHERS, seed=options.seeds)
    yield from options.in_parallel(refits, grid)
    yield from options.in_parallel(two_views, cells(seed=options.seeds))
    yield from options.in_parallel(rejection, cells(seed=options.seeds))


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {
        "old in old": "{old:.3f}",
        "cold in old": "{cold_old:.3f}",
        "warm in old": "{warm_old:.3f}",
        "tenth warm in old": "{last_old:.3f}",
        "warm in warm": "{warm:.3f}",
        "cold in cold": "{cold:.3f}",
    }
    return {
        "refits": listing(frame, ["data", "hasher"], columns),
        "two views": pivot(frame, "queries", "database", with_spread("map")),
        "rejection": pivot(frame, "rule", "strangers", with_spread("auc")),
    }
