"""Prototypes: the part of the solver's codes that the labels explain."""

from itertools import chain, combinations

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from mgbo_hash._support.labels import class_sizes
from mgbo_hash.encoders.adam import adam

SPREADING_STEPS = 30
# A class whose code is taken tries flips among this many of its least certain bits.
DOUBTFUL_BITS = 10
# Tuning the multilabel codes: Adam's steps, rows in a step and rate; the slope of tanh and of
# expit.
TUNING_STEPS, TUNING_ROWS, TUNING_RATE, TUNING_SLOPE = 200, 512, 0.2, 2.0
# The rate is that in full once this fraction of the rows have several labels, and less in
# proportion.
MULTILABEL_FRACTION = 0.2


def label_prototypes(
    labels: sparse.csr_array, codes: np.ndarray, ridge: float, rng: np.random.Generator
) -> np.ndarray:
    """A real-valued code for each label, from its rows' mean code. Every row must have a label.

    Their signs differ where they can. A row's target is the sign of the sum over its labels.
    """
    sizes, n_labels = class_sizes(labels), np.diff(labels.indptr)
    means = (labels.T @ codes) / (sizes.astype(np.float64) + ridge)[:, None]
    if len(means) > 1:
        means = _spread(means)
    prototypes = _separate(means, np.argsort(-sizes, kind="stable")).astype(np.float32)
    if (multilabel := np.mean(n_labels > 1)) > 0:
        return _tune_multilabel(
            labels, prototypes, TUNING_RATE * min(multilabel / MULTILABEL_FRACTION, 1), rng
        )
    return prototypes


def _tune_multilabel(
    labels: sparse.csr_array, weights: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """The sign of a sum drowns some terms, so tune them until it tells which rows share a label.

    With 40 generated labels, one to three a row, this raises MAP at 32 bits from 0.825 to 0.850.
    """
    n = labels.shape[0]
    rows = sparse.csr_array(labels / np.sqrt(np.diff(labels.indptr), dtype=np.float32)[:, None])
    by_label = labels.tocsc()
    weights = weights / ((rows @ weights).std(axis=0) + 1e-12)
    bias = 0.0

    def gradient(weights: np.ndarray) -> np.ndarray:
        nonlocal bias
        # Half of the batch shares a label with the other half, however rare that is by chance.
        chosen = rng.integers(n, size=min(TUNING_ROWS // 2, n))
        shared_labels = labels.indices[
            rng.integers(labels.indptr[chosen], labels.indptr[chosen + 1])
        ]
        partners = by_label.indices[
            rng.integers(by_label.indptr[shared_labels], by_label.indptr[shared_labels + 1])
        ]
        batch = rows[np.append(chosen, partners)]
        soft_codes = np.tanh(TUNING_SLOPE * (batch @ weights))
        shares_label = (batch @ batch.T).toarray() > 0
        logits = soft_codes @ soft_codes.T * (TUNING_SLOPE / weights.shape[1] ** 0.5)
        errors = expit(logits + bias) - shares_label
        np.fill_diagonal(errors, 0)
        bias -= 4 * float(errors.mean())  # expit's slope is at most 1/4, so this never overshoots.
        return batch.T @ (errors @ soft_codes * (1 - soft_codes**2))

    return adam(gradient, weights, float(rate), TUNING_STEPS)


def _spread(means: np.ndarray) -> np.ndarray:
    """Make the classes equidistant and the bits equally telling, by alternating projections.

    With bits to spare, the solver puts the labels into a few of them. The faint means of the
    others would all split the classes in much the same way.
    """
    for _ in range(SPREADING_STEPS):
        means = means / np.maximum(np.linalg.norm(means, axis=0), 1e-12)
        left, _, right = linalg.svd(means - means.mean(axis=0), full_matrices=False)
        rank = len(means) - 1
        means = left[:, :rank] @ right[:rank]
    return means


def _separate(means: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give each class in turn the nearest signs that no earlier class has, while any are left."""
    taken: set[bytes] = set()
    for mean in (means[index] for index in order[: 2 ** min(means.shape[1], 40)]):
        doubtful = np.argsort(np.abs(mean))[:DOUBTFUL_BITS].tolist()
        options = chain.from_iterable(combinations(doubtful, k) for k in range(len(doubtful) + 1))
        for flipped in map(list, options):
            bits = mean >= 0
            bits[flipped] ^= True
            if bits.tobytes() not in taken:
                taken.add(bits.tobytes())
                mean[flipped] = np.where(bits[flipped], 1, -1) * np.abs(mean).mean()
                break
    return means
