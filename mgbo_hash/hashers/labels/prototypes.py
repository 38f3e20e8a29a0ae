"""Prototypes: the part of the solver's codes that the labels explain."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from mgbo_hash._support.labels import class_sizes, labels_per_row
from mgbo_hash.hashers.adam import adam

# Enough alternating projections to make the classes equidistant.
SPREADING_STEPS = 30
# A class whose code is taken tries flips among this many of its least certain bits: 1,024 codes.
DOUBTFUL_BITS = 10

# Multilabel prototypes are tuned by this many steps of Adam, which take a fraction of a second.
TUNING_STEPS = 200
# A step compares all pairs of this many rows.
TUNING_ROWS = 512
# The first step's size, for prototypes of unit variance.
TUNING_RATE = 0.2
# The slope of the tanh that stands in for the sign, and of the logistic function of a similarity.
TUNING_SLOPE = 2.0
# If fewer than this fraction of the rows have several labels, the steps shrink in proportion.
MULTILABEL_FRACTION = 0.2


def label_prototypes(
    labels: sparse.csr_array, codes: np.ndarray, ridge: float, rng: np.random.Generator
) -> np.ndarray:
    """A real-valued code for each label, from (n, n_classes) labels and (n, n_bits) codes.

    Every row must have a label. The prototypes' signs differ where they can.
    """
    sizes = class_sizes(labels)
    means = (labels.T @ codes) / (sizes.astype(np.float64) + ridge)[:, None]
    if len(means) > 1:
        means = _spread_evenly(means)
    _make_signs_distinct(means, order=np.argsort(-sizes, kind="stable"))
    prototypes = means.astype(np.float32)

    multilabel_fraction = np.mean(labels_per_row(labels) > 1)
    if multilabel_fraction == 0:
        return prototypes
    rate = TUNING_RATE * min(multilabel_fraction / MULTILABEL_FRACTION, 1)
    return _tune_multilabel(labels, prototypes, float(rate), rng)


def equidistant(centers: np.ndarray) -> np.ndarray:
    """The regular simplex that is nearest to (k, d) centres: their polar factor, once centred."""
    left, _, right = linalg.svd(centers - centers.mean(axis=0), full_matrices=False)
    rank = len(centers) - 1
    return left[:, :rank] @ right[:rank]


def _spread_evenly(means: np.ndarray) -> np.ndarray:
    """Make the classes equidistant and the bits equally telling, by alternating projections.

    With bits to spare, the solver puts the labels into a few of them. The faint means of the
    others would all split the classes in much the same way.
    """
    for _ in range(SPREADING_STEPS):
        means = means / np.maximum(np.linalg.norm(means, axis=0), 1e-12)
        means = equidistant(means)
    return means


def _make_signs_distinct(means: np.ndarray, order: np.ndarray) -> None:
    """Give each class in turn the nearest signs that no earlier class has, while any are left."""
    n_codes = 2 ** min(means.shape[1], 40)
    taken: set[bytes] = set()
    for place in order[:n_codes]:
        mean = means[place]
        doubtful_bits = np.argsort(np.abs(mean))[:DOUBTFUL_BITS]
        for flipped in _subsets(doubtful_bits.tolist()):
            bits = mean >= 0
            bits[flipped] ^= True
            if bits.tobytes() not in taken:
                taken.add(bits.tobytes())
                mean[flipped] = np.where(bits[flipped], 1, -1) * np.abs(mean).mean()
                break


def _subsets(items: list[int]) -> Iterator[list[int]]:
    """All of them, the smallest first."""
    for size in range(len(items) + 1):
        yield from map(list, combinations(items, size))


def _tune_multilabel(
    labels: sparse.csr_array, prototypes: np.ndarray, rate: float, rng: np.random.Generator
) -> np.ndarray:
    """Tune the prototypes until the similarity of two rows' codes tells if they share a label.

    A row's code is the sign of the sum of its labels' prototypes, which drowns some of them. The
    loss is that of a logistic regression on the similarities.
    """
    root_counts = np.sqrt(labels_per_row(labels), dtype=np.float32)
    unit_labels = sparse.csr_array(labels / root_counts[:, None])
    by_label = labels.tocsc()
    n_pairs = min(TUNING_ROWS // 2, labels.shape[0])
    prototypes = prototypes / ((unit_labels @ prototypes).std(axis=0) + 1e-12)
    slope = TUNING_SLOPE / prototypes.shape[1] ** 0.5
    intercept = 0.0

    def gradient(prototypes: np.ndarray) -> np.ndarray:
        nonlocal intercept
        # Half of the batch shares a label with the other half, however rare that is by chance.
        rows = rng.integers(labels.shape[0], size=n_pairs)
        shared_labels = _random_entries(labels, rows, rng)
        partners = _random_entries(by_label, shared_labels, rng)
        batch = unit_labels[np.append(rows, partners)]

        soft_codes = np.tanh(TUNING_SLOPE * (batch @ prototypes))
        shares_label = (batch @ batch.T).toarray() > 0
        errors = expit(soft_codes @ soft_codes.T * slope + intercept) - shares_label
        np.fill_diagonal(errors, 0)
        # The logistic function's slope is at most 1/4, so this never overshoots.
        intercept -= 4 * float(errors.mean())
        return batch.T @ (errors @ soft_codes * (1 - soft_codes**2))

    return adam(gradient, prototypes, rate, TUNING_STEPS)


def _random_entries(
    matrix: sparse.csr_array | sparse.csc_array, lines: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The index of one stored entry in each of some rows of CSR, or columns of CSC."""
    return matrix.indices[rng.integers(matrix.indptr[lines], matrix.indptr[lines + 1])]
