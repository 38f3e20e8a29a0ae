"""Data sets for the benchmarks, and the split into queries and database."""

from benchmarks.data.embeddings import banking77, both_intent_sets, hwu64, tokens, wordnet
from benchmarks.data.images import cifar10, mnist
from benchmarks.data.splits import Split, long_tailed, split
from benchmarks.data.synthetic import noisy_clusters, small_classes, tagged, topics, unequal_classes
from benchmarks.data.texts import docstrings

__all__ = [
    "Split",
    "banking77",
    "both_intent_sets",
    "cifar10",
    "docstrings",
    "hwu64",
    "long_tailed",
    "mnist",
    "noisy_clusters",
    "small_classes",
    "split",
    "tagged",
    "tokens",
    "topics",
    "unequal_classes",
    "wordnet",
]
