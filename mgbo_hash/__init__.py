"""Short binary codes for similarity search, as scikit-learn transformers."""

from mgbo_hash import metrics, optimize
from mgbo_hash.estimators.compressed import CompressedNeighbors
from mgbo_hash.estimators.reconstructive import ReconstructiveHashing
from mgbo_hash.estimators.spectral import SpectralHashing
from mgbo_hash.estimators.supervised import SupervisedDiscreteHashing
from mgbo_hash.hamming.codes import pack_codes, unpack_codes
from mgbo_hash.hamming.distances import hamming_distances
from mgbo_hash.hamming.foreign import export_codes, import_codes
from mgbo_hash.hamming.neighbors import HammingNeighbors
from mgbo_hash.search.backend import search_backend

__version__ = "1.1.0"

__all__ = [
    "CompressedNeighbors",
    "HammingNeighbors",
    "ReconstructiveHashing",
    "SpectralHashing",
    "SupervisedDiscreteHashing",
    "export_codes",
    "hamming_distances",
    "import_codes",
    "metrics",
    "optimize",
    "pack_codes",
    "search_backend",
    "unpack_codes",
]
