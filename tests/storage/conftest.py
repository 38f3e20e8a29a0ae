from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import kneighbors_graph

from mgbo_hash import (
    BinaryOrthogonalHashing,
    CompressedNeighbors,
    HammingNeighbors,
    NeighborsTransformer,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
)

X, y = (array[:300] for array in load_digits(return_X_y=True))
TABLE = pd.DataFrame(X, index=np.arange(300)[::-1]).add_prefix("pixel")
NAMES = np.array(list("abcdefghij"))[y]
DATES = np.datetime64("2020-01-01") + y
CASES = {
    "anchors": (SpectralHashing(12, random_state=np.random.RandomState(0)), TABLE, None),
    "linear": (SpectralHashing(8, affinity="linear"), X[:90].astype(np.longdouble), None),
    "graph": (SpectralHashing(8, affinity="precomputed"), kneighbors_graph(X, 8), None),
    "labels": (SupervisedDiscreteHashing(8, unlabeled=np.nan, detail=0.5), X, NAMES),
    "dates": (SupervisedDiscreteHashing(8, class_weight={DATES[0]: 2}), X, DATES),
    "centers": (SupervisedDiscreteHashing(8, n_anchors=5), sparse.csr_array(X), y),
    "orthogonal": (BinaryOrthogonalHashing(8, random_state=np.random.default_rng(0)), X, None),
    "reconstructive": (ReconstructiveHashing(np.int64(20)), X, None),
    "hamming": (HammingNeighbors(), TABLE > 8, None),
    "grouped": (HammingNeighbors(), X[:, 20:24] > 8, None),
    "one cell": (CompressedNeighbors(n_cells=None), sparse.csr_array(X), None),
    "cells": (CompressedNeighbors(n_cells=9, metric="inner_product"), TABLE, None),
    "frozen": (CompressedNeighbors(n_cells=None, metric="cosine"), X, None),
    "transformer": (NeighborsTransformer(), sparse.csr_array(X), None),
}


@cache
def fit(name):
    template, rows, labels = CASES[name]
    model = clone(template)
    if name == "frozen":
        model.set_params(hasher=FrozenEstimator(SpectralHashing(16, affinity="linear").fit(X[:90])))
    model.fit(rows, labels)
    if hasattr(model, "remove"):
        model.partial_fit(rows[:7]).remove([3, 301])
    return model, rows


@pytest.fixture(params=CASES)
def case(request):
    """A fitted model of each kind, which must not be changed, and rows to ask it with."""
    return fit(request.param)


@pytest.fixture(scope="session")
def answers():
    def answers_of(model, rows):
        if hasattr(model, "kneighbors"):
            return np.hstack(model.kneighbors(rows))
        if isinstance(model, NeighborsTransformer):
            return model.transform(rows).toarray()
        return model.decision_function(rows)

    return answers_of
