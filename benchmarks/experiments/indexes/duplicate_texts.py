"""Which codes find near-duplicate texts: copies in which a tenth of the words are replaced."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.random_projection import GaussianRandomProjection

from benchmarks.data.embeddings import embed, wordnet_texts
from benchmarks.harness import Options, Row, cells, listing, with_spread
from mgbo_hash import HammingNeighbors, SpectralHashing

REPLACED_FRACTION = 0.1
# A text is this many definitions, since a tenth of one would often be no word at all.
DEFINITIONS_PER_TEXT = 3
FEATURES = ("word TF-IDF", "embeddings")
BITS = (64, 256)
METHODS = ("random planes", "linear affinity", "default SpectralHashing")
# A radius is widened until it gives this many candidates for each true pair.
MAX_CANDIDATES = 20


def texts_with_copies(options: Options) -> tuple[list[str], int]:
    """Some texts, and then changed copies of the first ones; and the number of those."""
    rng = np.random.default_rng(0)
    n_texts = 1000 if options.quick else 10_000
    definitions = rng.permutation(sorted(set(wordnet_texts(options.folder)[0])))
    parts = definitions[: n_texts * DEFINITIONS_PER_TEXT].reshape(n_texts, -1)
    texts = [" ".join(own) for own in parts]
    all_words = np.array(" ".join(texts).split())
    copies = []
    for text in texts[: n_texts // 5]:
        words = np.array(text.split())
        is_replaced = rng.random(len(words)) < REPLACED_FRACTION
        copies.append(" ".join(np.where(is_replaced, rng.choice(all_words, len(words)), words)))
    return texts + copies, len(copies)


def codes_of(method: str, X: Any, n_bits: int, seed: int) -> np.ndarray:
    if method == "random planes":
        return GaussianRandomProjection(n_bits, random_state=seed).fit_transform(X) > 0
    affinity = "linear" if method == "linear affinity" else "anchors"
    return SpectralHashing(n_bits, affinity=affinity, random_state=seed).fit_transform(X)


def best_radius(codes: np.ndarray, n_copies: int) -> Row:
    """The radius with the best F1 of the pairs, and that radius's precision and recall."""
    true_distances = np.sum(codes[:n_copies] != codes[-n_copies:], axis=1)
    index = HammingNeighbors().fit(codes)
    rows = []
    for radius in range(0, codes.shape[1] // 2, codes.shape[1] // 64):
        n_pairs = index.radius_neighbors_graph(radius=radius).nnz // 2
        n_found = np.count_nonzero(true_distances <= radius)
        scores = {"precision": n_found / max(n_pairs, 1), "recall": n_found / n_copies}
        rows.append({"radius": radius, "f1": 2 * n_found / (n_pairs + n_copies)} | scores)
        if n_pairs > MAX_CANDIDATES * n_copies:
            break
    return max(rows, key=lambda row: row["f1"])


def run_cell(options: Options, features: str, bits: int, codes: str, seed: int) -> Iterator[Row]:
    texts, n_copies = texts_with_copies(options)
    X = embed(texts) if features == "embeddings" else TfidfVectorizer().fit_transform(texts)
    yield best_radius(codes_of(codes, X, bits, seed), n_copies)


def measure(options: Options) -> Iterator[Row]:
    texts, _ = texts_with_copies(options)
    embed(texts)  # Fills the cache, so that the cells do not each embed the texts.
    grid = cells(features=FEATURES, bits=BITS, codes=METHODS, seed=options.seeds)
    return options.in_parallel(run_cell, grid)


def report(frame: pd.DataFrame, figures: Path) -> dict[str, pd.DataFrame]:
    columns = {
        "F1": with_spread("f1", digits=2),
        "radius": "{radius:.0f}",
        "precision": "{precision:.2f}",
        "recall": "{recall:.2f}",
    }
    return {"duplicate texts": listing(frame, ["features", "bits", "codes"], columns)}
