"""Short binary codes for similarity search, as scikit-learn transformers."""

from mgbo_hash import metrics, optimize
from mgbo_hash.estimators.spectral import SpectralHashing
from mgbo_hash.estimators.supervised import SupervisedDiscreteHashing
from mgbo_hash.hamming.codes import pack_codes, unpack_codes
from mgbo_hash.hamming.distances import hamming_distances
from mgbo_hash.hamming.neighbors import HammingNeighbors

__version__ = "1.0.0"

__all__ = [
    "HammingNeighbors",
    "SpectralHashing",
    "SupervisedDiscreteHashing",
    "hamming_distances",
    "metrics",
    "optimize",
    "pack_codes",
    "unpack_codes",
]
