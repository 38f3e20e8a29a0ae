"""A demo on scikit-learn's digits: search with codes, tune the solver, and compare the hashers."""

import argparse
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler

from mgbo_hash import (
    CompressedNeighbors,
    HammingNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
)
from mgbo_hash.metrics import map_scorer, mean_average_precision, precision_at_k

N_BITS = 32
# The other 297 digits are the queries, which no fit sees.
N_TRAINING_ROWS = 1500


class Digits(NamedTuple):
    """Images of digits and their labels, split into training rows and queries."""

    X: np.ndarray
    y: np.ndarray
    X_query: np.ndarray
    y_query: np.ndarray


def main() -> None:
    """Run each part of the demo."""
    argparse.ArgumentParser(prog="python -m mgbo_hash", description=__doc__).parse_args()
    X, y = load_digits(return_X_y=True)
    X_train, X_query = np.split(X, [N_TRAINING_ROWS])
    y_train, y_query = np.split(y, [N_TRAINING_ROWS])
    digits = Digits(X_train, y_train, X_query, y_query)
    search_codes(digits)
    tune_the_published_model(X, y)
    compare_hashers(digits)
    search_vectors(digits)


def search_codes(digits: Digits) -> None:
    """Fit, encode and search."""
    hasher = SpectralHashing(N_BITS, random_state=0).fit(digits.X)
    index = HammingNeighbors(n_neighbors=8).fit(hasher.transform(digits.X))
    _, rows = index.kneighbors(hasher.transform(digits.X_query[1:4]))

    print(f"Search with {N_BITS}-bit codes, learned without labels")
    for asked, found in zip(digits.y_query[1:4], digits.y[rows], strict=True):
        print(f"  a new {asked} finds", *found)


def tune_the_published_model(X: np.ndarray, y: np.ndarray) -> None:
    """A grid search over rho and gamma, where the codes are those of Algorithm 1 alone."""
    published = SupervisedDiscreteHashing(
        N_BITS,
        init="random",
        continuation=False,
        repair=False,
        max_iter=100,
        targets="codes",
        hash_function="linear",
        random_state=0,
    )
    pipeline = Pipeline([("scale", MinMaxScaler()), ("hash", published)])
    grid = {"hash__gamma": [0.02, 0.2], "hash__rho": [0.1, 1, 10]}
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, scoring=map_scorer, cv=folds, refit=False)
    results = search.fit(X, y).cv_results_

    print("\nTune rho and gamma for the paper's supervised model, as published")
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        print(f"  gamma {params['hash__gamma']:<5} rho {params['hash__rho']:<5} MAP {score:.3f}")


def compare_hashers(digits: Digits) -> None:
    """Retrieval by class, without labels and with them."""
    print("\nFind rows of the query's class with the defaults, which need no such tuning")
    for estimator in (SpectralHashing, SupervisedDiscreteHashing):
        hasher = estimator(N_BITS, random_state=0).fit(digits.X, digits.y)
        queries = hasher.transform(digits.X_query)
        database = hasher.transform(digits.X)
        task = queries, database, digits.y_query, digits.y
        mean_precision = mean_average_precision(*task)
        top_precision = precision_at_k(*task, k=100)
        balance, orthogonality = hasher.violation_
        print(f"  {estimator.__name__}: MAP {mean_precision:.3f}, P@100 {top_precision:.3f}")
        print(f"    violations of the training codes: {balance:.1f} and {orthogonality:.1f}")


def search_vectors(digits: Digits) -> None:
    """Asymmetric search in an inverted file."""
    exact = NearestNeighbors(n_neighbors=10).fit(digits.X)
    truth = exact.kneighbors(digits.X_query, return_distance=False)
    hasher = ReconstructiveHashing(48, random_state=0)
    index = CompressedNeighbors(hasher, n_neighbors=10).fit(digits.X)

    print("\nFind the 10 nearest vectors, from 48-bit codes")
    for name, rerank in [("codes alone", None), ("re-ranked", digits.X)]:
        found = index.kneighbors(digits.X_query, return_distance=False, rerank=rerank)
        recall = np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)])
        print(f"  {name}: recall {recall:.3f}")


if __name__ == "__main__":
    main()
