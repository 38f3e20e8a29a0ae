"""Retrieval metrics for a database ranked by Hamming distance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mgbo_hash._support.aliases import MatrixLike
from mgbo_hash._support.checks import check_integer, check_option, check_radius
from mgbo_hash.metrics.ndcg import ndcg_of_queries
from mgbo_hash.metrics.retrieval import Retrieval

TIES = ("average", "stable")


def mean_average_precision(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
    *,
    k: int | None = None,
    ties: str = "average",
    denominator: str = "relevant",
) -> float:
    """The mean over queries of the average precision at the ranks of the relevant items.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices
    k : int or None, default=None
        Count only the first k ranks. None, or a k past the database, counts them all.
    ties : {"average", "stable"}, default="average"
        "average" is the exact mean over all orders of equidistant items. "stable" takes them in
        the order of the database, as most papers do.
    denominator : {"relevant", "hits"}, default="relevant"
        Divide by ``min(k, number of relevant items)``, or by the number of them in the first k.
        "hits" needs ``ties="stable"``.

    Returns
    -------
    float

    Examples
    --------
    >>> round(mean_average_precision([[0, 0]], [[0, 0], [0, 1], [1, 1]], ["a"], list("aba")), 4)
    0.8333
    """
    check_integer("k", k, 1, also=[None])
    check_option("ties", ties, TIES)
    check_option("denominator", denominator, ("relevant", "hits"))
    if denominator == "hits" and ties != "stable":
        raise ValueError("denominator='hits' depends on the order of ties: pass ties='stable'.")
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    depth = min(k or retrieval.n_items, retrieval.n_items)
    if ties == "average":
        return float(retrieval.mean(lambda counts: counts.average_precision(depth)))

    def average_precision(ranks: np.ndarray) -> float:
        found = ranks[ranks <= depth]
        divisor = len(found) if denominator == "hits" else min(depth, len(ranks))
        return (np.arange(1, len(found) + 1) / found).sum() / max(divisor, 1)

    return float(retrieval.mean_over_ranks(average_precision))


def precision_at_k(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
    *,
    k: int | Sequence[int],
    ties: str = "average",
) -> Any:
    """The mean fraction of the first k items that are relevant.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices
    k : int or sequence of int
        From 1 to ``n_items``. A sequence gives a curve.
    ties : {"average", "stable"}, default="average"
        As in `mean_average_precision`.

    Returns
    -------
    float, or ndarray of shape (len(k),)
    """
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    return _at_k("precision", retrieval, k, ties)


def recall_at_k(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
    *,
    k: int | Sequence[int],
    ties: str = "average",
) -> Any:
    """The mean fraction of the relevant items that are among the first k.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices
    k : int or sequence of int
        From 1 to ``n_items``. A sequence gives a curve.
    ties : {"average", "stable"}, default="average"
        As in `mean_average_precision`.

    Returns
    -------
    float, or ndarray of shape (len(k),)
    """
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    return _at_k("recall", retrieval, k, ties)


def ndcg_at_k(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
    *,
    k: int | Sequence[int],
    ties: str = "average",
) -> Any:
    """The mean normalised discounted cumulative gain of the first k items.

    An item's gain is ``2 ** shared_labels - 1``, so a ranking scores best if the items that share
    the most labels come first. With ties averaged, this is scikit-learn's ``ndcg_score``.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices
    k : int or sequence of int
        From 1 to ``n_items``. A sequence gives a curve.
    ties : {"average", "stable"}, default="average"
        As in `mean_average_precision`.

    Returns
    -------
    float, or ndarray of shape (len(k),)

    Examples
    --------
    The nearer item shares one label with the query, and the farther item two.

    >>> round(ndcg_at_k([[1, 1]], [[1, 1], [1, 0]], [[1, 1]], [[1, 0], [1, 1]], k=2), 3)
    0.797
    """
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    check_option("ties", ties, TIES)
    scores = ndcg_of_queries(retrieval, _read_depths(k, retrieval), ties=ties).mean(axis=0)
    return scores if np.ndim(k) else float(scores[0])


def neighbor_recall(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    true_neighbors: ArrayLike,
    *,
    k: int | Sequence[int],
) -> Any:
    """The mean fraction of each query's true neighbours among its first k items, ties averaged.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    true_neighbors : int array-like of shape (n_queries, n_neighbors)
        Indices into the database, as ``NearestNeighbors.kneighbors`` gives them.
    k : int or sequence of int
        From 1 to ``n_items``. A sequence gives a curve.

    Returns
    -------
    float, or ndarray of shape (len(k),)
    """
    retrieval = Retrieval.by_neighbors(query_codes, database_codes, true_neighbors)
    return _at_k("recall", retrieval, k, "average")


def precision_within_radius(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
    *,
    radius: int = 2,
) -> float:
    """The mean fraction of relevant items within a Hamming radius. An empty ball scores 0.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices
    radius : int, default=2
        The bound, which counts bits and is inclusive.

    Returns
    -------
    float
    """
    check_radius("radius", radius)
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    return float(retrieval.mean(lambda counts: counts.precision_within(int(radius))))


def precision_recall_curve(
    query_codes: ArrayLike,
    database_codes: ArrayLike,
    query_labels: MatrixLike,
    database_labels: MatrixLike,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean precision and recall within each Hamming radius. An empty ball scores 0.

    Parameters
    ----------
    query_codes : array-like of shape (n_queries, n_bits), or packed uint8
    database_codes : array-like of shape (n_items, n_bits), or packed uint8
    query_labels, database_labels : 1-D labels, or dense or sparse indicator matrices

    Returns
    -------
    precision, recall, radii : ndarrays of shape (n_bits + 1,)
        The radii run from 0 to ``n_bits``.
    """
    retrieval = Retrieval.by_labels(query_codes, database_codes, query_labels, database_labels)
    precision, recall = retrieval.mean(
        lambda counts: np.stack([counts.precision_by_radius(), counts.recall_by_radius()], axis=1)
    )
    return precision, recall, np.arange(retrieval.n_bits + 1)


def _read_depths(k: Any, retrieval: Retrieval) -> list[int]:
    if np.ndim(k) > 1 or np.size(k) == 0:
        raise ValueError(f"k must be an integer or a non-empty sequence of them; got {k!r}.")
    depths = np.atleast_1d(k).tolist()
    for depth in depths:
        check_integer("k", depth, 1)
        if depth > retrieval.n_items:
            raise ValueError(f"k is {depth}, but the database has only {retrieval.n_items} items.")
    return depths


def _at_k(metric: str, retrieval: Retrieval, k: Any, ties: str) -> Any:
    check_option("ties", ties, TIES)
    depths = _read_depths(k, retrieval)

    def stable_score(ranks: np.ndarray) -> np.ndarray:
        hits = ranks.searchsorted(depths, side="right")
        return hits / (depths if metric == "precision" else max(len(ranks), 1))

    if ties == "stable":
        scores = retrieval.mean_over_ranks(stable_score)
    else:
        scores = retrieval.mean(
            lambda counts: np.column_stack([getattr(counts, metric)(depth) for depth in depths])
        )
    return scores if np.ndim(k) else float(scores[0])
