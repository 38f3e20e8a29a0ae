"""Search scikit-learn's bundled digits with each estimator, and print how well it retrieves."""

import argparse

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, StratifiedKFold, train_test_split
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import Pipeline

from mgbo_hash import (
    CompressedNeighbors,
    ReconstructiveHashing,
    SpectralHashing,
    SupervisedDiscreteHashing,
    pack_codes,
)
from mgbo_hash.metrics import map_scorer, mean_average_precision, precision_at_k

N_BITS = 32
GRID = {"hash__rho": [1.0, 10.0], "hash__gamma": [0.02, 0.2]}
ROW = "{:<26}{:>5}{:>7}{:>7}{:>7}{:>9}{:>15}{:>11}"


def main() -> None:
    """Fit on the training rows, then query them with the held-out ones."""
    argparse.ArgumentParser(prog="python -m mgbo_hash", description=__doc__).parse_args()
    X, y = load_digits(return_X_y=True)
    X, X_query, y, y_query = train_test_split(X, y, train_size=1500, stratify=y, random_state=0)
    print(f"Digits: {len(X_query)} queries on {len(X):,} rows.\n")
    find_neighbors(X, X_query)
    find_classes(X, X_query, y, y_query)


def find_neighbors(X: np.ndarray, X_query: np.ndarray) -> None:
    """Asymmetric search in an inverted file."""
    truth = NearestNeighbors(n_neighbors=10).fit(X).kneighbors(X_query)[1]
    hasher = ReconstructiveHashing(48, random_state=0)
    index = CompressedNeighbors(hasher, n_neighbors=10, n_cells="auto").fit(X)

    def recall(found: np.ndarray) -> float:
        return float(np.mean([np.isin(*pair) for pair in zip(truth, found, strict=True)]))

    plain = recall(index.kneighbors(X_query, return_distance=False))
    reranked = recall(index.kneighbors(X_query, return_distance=False, rerank=X))
    print(f"CompressedNeighbors at 48 bits, probing {index.n_probes_} of {index.n_cells_} cells,")
    print(f"finds {plain:.1%} of the 10 nearest rows, and {reranked:.1%} after re-ranking 50.\n")


def find_classes(X: np.ndarray, X_query: np.ndarray, y: np.ndarray, y_query: np.ndarray) -> None:
    """Hamming ranking by class, with each hashing estimator tuned in a pipeline."""
    print(f"Rows of the same class, at {N_BITS} bits, with rho and gamma tuned by 2-fold MAP.")
    print("MAP is that of the encoded rows, and the violations are those of the training codes.")
    print(ROW.format("", "rho", "gamma", "MAP", "P@100", "balance", "orthogonality", "bytes/row"))

    for estimator in (SpectralHashing, SupervisedDiscreteHashing):
        pipeline = Pipeline([("pca", PCA(40)), ("hash", estimator(N_BITS, random_state=0))])
        folds = StratifiedKFold(2, shuffle=True, random_state=0)
        search = GridSearchCV(pipeline, GRID, scoring=map_scorer, cv=folds, error_score="raise")
        database = search.fit(X, y).transform(X)
        task = search.transform(X_query), database, y_query, y
        hasher = search.best_estimator_["hash"]
        scores = f"{mean_average_precision(*task):.3f}", f"{precision_at_k(*task, k=100):.3f}"
        violations = (f"{violation:.1f}" for violation in hasher.violation_)
        n_bytes = pack_codes(database).shape[1]
        print(
            ROW.format(estimator.__name__, hasher.rho, hasher.gamma, *scores, *violations, n_bytes)
        )


if __name__ == "__main__":
    main()
