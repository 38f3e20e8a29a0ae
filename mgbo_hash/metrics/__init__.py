"""Retrieval quality under Hamming ranking, and the violation of the constraints.

An item is relevant to a query if it has the query's label, or shares one. A query with no relevant
item scores 0. Codes may be packed or have one bit a column.
"""

from mgbo_hash.metrics.constraints import constraint_violation
from mgbo_hash.metrics.links import LinkScorer, link_scorer
from mgbo_hash.metrics.ranking import (
    mean_average_precision,
    ndcg_at_k,
    neighbor_recall,
    precision_at_k,
    precision_recall_curve,
    precision_within_radius,
    recall_at_k,
)
from mgbo_hash.metrics.scorers import (
    RetrievalScorer,
    map_scorer,
    precision_scorer,
    retrieval_scorer,
    violation_scorer,
)

__all__ = [
    "constraint_violation",
    "link_scorer",
    "map_scorer",
    "mean_average_precision",
    "ndcg_at_k",
    "neighbor_recall",
    "precision_at_k",
    "precision_recall_curve",
    "precision_scorer",
    "precision_within_radius",
    "recall_at_k",
    "retrieval_scorer",
    "violation_scorer",
]

# A fitted search holds its scorer. Its pickle names the class here, wherever the class is defined.
LinkScorer.__module__ = __name__
RetrievalScorer.__module__ = __name__
