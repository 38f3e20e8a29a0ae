"""Unsupervised baselines as whole methods: each maps a split to query and database codes."""

import numpy as np
from sklearn.decomposition import PCA

from benchmarks.baselines.common import sign
from benchmarks.baselines.relaxed import itq_rotation
from benchmarks.data import Split

CodePair = tuple[np.ndarray, np.ndarray]


def itq(data: Split, n_bits: int, seed: int) -> CodePair:
    """ITQ as published: PCA, then 50 rounds of signs and Procrustes."""
    pca = PCA(n_bits, svd_solver="covariance_eigh").fit(data.X)
    V = pca.transform(data.X)
    rotation = itq_rotation(V, np.random.default_rng(seed))
    return sign(pca.transform(data.X_query) @ rotation), sign(V @ rotation)


def faiss_itq(data: Split, n_bits: int, seed: int) -> CodePair:
    """faiss's ``ITQTransform``, with its PCA."""
    import faiss

    transform = faiss.ITQTransform(data.X.shape[1], n_bits, True)
    transform.itq.seed = seed
    transform.train(data.X)
    return sign(transform.apply(data.X_query)), sign(transform.apply(data.X))


def faiss_lsh(data: Split, n_bits: int, seed: int) -> CodePair:
    """faiss's ``IndexLSH``, with a random rotation and trained thresholds. The codes are packed."""
    import faiss

    index = faiss.IndexLSH(data.X.shape[1], n_bits, True, True)
    index.rrot.init(seed)
    index.train(data.X)
    return index.sa_encode(data.X_query), index.sa_encode(data.X)
