"""Codes that survive a refit: warm starts, one code space for two views, and rejecting a query."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from benchmarks.data import Split
from benchmarks.harness import Options, Row, listing, pivot, progress, timed
from mgbo_hash import SpectralHashing, SupervisedDiscreteHashing
from mgbo_hash.metrics import mean_average_precision

HASHERS = {
    "labels": SupervisedDiscreteHashing(64, warm_start=True),
    "anchors": SpectralHashing(64, warm_start=True),
    "linear": SpectralHashing(64, affinity="linear", warm_start=True),
}
MAX_ROWS, N_REFITS = 26_000, 10


def cross_map(data: Split, asking: Any, stored: Any, classes: np.ndarray | None = None) -> float:
    """One model's queries among another's codes of unseen rows; perhaps of some classes alone."""
    is_query = np.arange(len(data.y_query)) < len(data.y_query) - data.n_unseen
    is_kept = np.isin(data.y_query, data.y_query if classes is None else classes)
    queries, rows = is_query & is_kept, ~is_query & is_kept
    codes = asking.transform(data.X_query[queries]), stored.transform(data.X_query[rows])
    return mean_average_precision(*codes, data.y_query[queries], data.y_query[rows])


def refits(data: Split, hasher: Any, seed: int) -> Iterator[Row]:
    """The old model sees half of the rows and, with labels, four fifths of the classes."""
    rng, known = np.random.default_rng(seed), np.unique(data.y)
    if isinstance(hasher, SupervisedDiscreteHashing):
        known = rng.permutation(known)[: round(0.8 * len(known))]
    rows = np.isin(data.y, known) & (np.arange(len(data.y)) % 2 == 0)
    old = clone(hasher).set_params(random_state=seed).fit(data.X[rows], data.y[rows])
    cold, cold_seconds = timed(clone(old).fit, data.X, data.y)
    warm, warm_seconds = timed(copy.deepcopy(old).fit, data.X, data.y)
    row = {"old": cross_map(data, old, old, known), "cold_old": cross_map(data, cold, old, known)}
    row |= {"warm_old": cross_map(data, warm, old, known), "warm": cross_map(data, warm, warm)}
    for step in range(1, N_REFITS):
        rows = rng.random(len(data.y)) < 0.8
        warm.set_params(random_state=step).fit(data.X[rows], data.y[rows])
    row |= {"cold": cross_map(data, cold, cold), "last_old": cross_map(data, warm, old, known)}
    yield row | {"time": warm_seconds / cold_seconds}


def two_views(data: Split, seed: int) -> Iterator[Row]:
    views = {"top": slice(392), "bottom": slice(392, None)}
    hasher, codes = clone(HASHERS["labels"]).set_params(random_state=seed), {}
    for name, columns in views.items():
        codes[name] = hasher.fit(data.X[:, columns], data.y).transform(data.X_query[:, columns])
    n = len(data.y_query) - data.n_unseen
    for asking, stored in product(views, views):
        score = mean_average_precision(
            codes[asking][:n], codes[stored][n:], *np.split(data.y_query, [n])
        )
        yield {"queries": asking, "database": stored, "map": score}


def rejection(data: Split, others: np.ndarray, seed: int) -> Iterator[Row]:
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
    for seed in progress(options.seeds):
        splits = {
            name: options.split(name, seed, MAX_ROWS, unseen=True)
            for name in ("MNIST", "BANKING77")
        }
        for (name, data), (kind, hasher) in progress(product(splits.items(), HASHERS.items())):
            cell = {"data": name, "hasher": kind, "seed": seed}
            yield from options.rows(cell, partial(refits, data, hasher, seed))
        yield from two_views(splits["MNIST"], seed)
        yield from rejection(splits["BANKING77"], options.split("WordNet", seed).X_query, seed)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {
        "old in old": "{old:.3f}",
        "cold in old": "{cold_old:.3f}",
        "warm in old": "{warm_old:.3f}",
        "tenth warm in old": "{last_old:.3f}",
        "warm in warm": "{warm:.3f}",
        "cold in cold": "{cold:.3f}",
        "time, warm / cold": "{time:.2f}",
    }
    return {
        "refits": listing(frame, ["data", "hasher"], columns),
        "two views": pivot(frame, "queries", "database", "{map:.3f}"),
        "rejection": pivot(frame, "rule", "strangers", "{auc:.3f}"),
    }
