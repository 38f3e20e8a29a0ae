"""What the eigenvalues of a normalised affinity say about a graph's clusters.

A graph of k clusters has k eigenvalues near 1. If the clusters are distinct, a gap follows them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

# Ten classes are few clusters, so the eigenvalue of this rank tells few from many.
CLUSTER_RANK = 16
# That eigenvalue is under the first bound for MNIST, and over the second for sets of intents.
CLUSTER_EIGENVALUES = (0.93, 0.96)
# Clusters are very many if the eigenvalue of this rank still passes the first of those bounds.
VERY_MANY_RANK = 64
# Enough steps of subspace iteration to place the eigenvalue of `CLUSTER_RANK` between its bounds.
EIGENVALUE_STEPS = 48

# The gap needs all eigenvalues, which take a second for this many nodes.
MAX_GAP_NODES = 4096
# A gap is sought from each of these ranks to twice that rank.
GAP_RANKS = np.geomspace(32, 1024, 11).astype(int)
# Below this, the eigenvalues of any graph level off toward zero.
MIN_EIGENVALUE = 0.3
# Drops between eigenvalues that are smaller than this are noise.
MIN_DROP = 0.02
# `gap_ratio` stays under the first bound for images and text. Gaussian classes pass the second.
GAP_RATIOS = (1.15, 1.4)


@dataclass(frozen=True)
class Clusters:
    """Two measures of a graph's clusters, each from 0 to 1, and whether they are very many.

    ``crowding`` is 1 if many eigenvalues are near 1, and ``distinctness`` is 1 if there is a gap
    after many. Noise lowers all eigenvalues, which hides clusters from the first measure only.
    """

    crowding: float
    distinctness: float
    are_very_many: bool = False

    @classmethod
    def measure(cls, affinity: sparse.csr_array, rng: np.random.Generator) -> "Clusters":
        """The measures of a normalised (m, m) affinity. A large one gets only its crowding."""
        crowding = np.interp(eigenvalue(affinity, CLUSTER_RANK, rng), CLUSTER_EIGENVALUES, (0, 1))
        if affinity.shape[0] > MAX_GAP_NODES:
            return cls(float(crowding), distinctness=0.0)
        eigenvalues = linalg.eigvalsh(affinity.astype(np.float32).toarray())[::-1]
        distinctness = np.interp(gap_ratio(eigenvalues), GAP_RATIOS, (0, 1))
        n_near_one = np.count_nonzero(eigenvalues > CLUSTER_EIGENVALUES[0])
        return cls(float(crowding), float(distinctness), bool(n_near_one > VERY_MANY_RANK))


def gap_ratio(eigenvalues: np.ndarray) -> float:
    """The largest ratio of a drop in the descending eigenvalues to a later drop.

    Each drop spans a doubling of the rank, so on a smooth spectrum it is larger than the last.
    """
    ranks = GAP_RANKS[len(eigenvalues) > 2 * GAP_RANKS]
    ranks = ranks[eigenvalues[2 * ranks] > MIN_EIGENVALUE]
    drops = np.maximum(eigenvalues[ranks] - eigenvalues[2 * ranks], MIN_DROP)
    largest_so_far = np.maximum.accumulate(drops)
    return float(np.max(largest_so_far / drops, initial=1))


def eigenvalue(matrix: sparse.csr_array, rank: int, rng: np.random.Generator) -> float:
    """About the eigenvalue that ``rank`` others exceed, by subspace iteration; or the least."""
    basis = rng.standard_normal((matrix.shape[0], 3 * rank))
    for step in range(1, EIGENVALUE_STEPS + 1):
        basis = matrix @ basis
        if step % (EIGENVALUE_STEPS // 4) == 0:
            basis = linalg.qr(basis, mode="economic")[0]
    values = linalg.eigvalsh(basis.T @ (matrix @ basis))
    return float(values[max(len(values) - 1 - rank, 0)])
