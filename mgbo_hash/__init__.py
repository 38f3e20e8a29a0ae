"""Short binary codes for similarity search, as scikit-learn transformers."""

from mgbo_hash import metrics, optimize
from mgbo_hash._support.backend import search_backend
from mgbo_hash.codes.distances import hamming_distances
from mgbo_hash.codes.forms import export_codes, import_codes
from mgbo_hash.codes.packing import pack_codes, unpack_codes
from mgbo_hash.hashers.orthogonal import BinaryOrthogonalHashing
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing
from mgbo_hash.hashers.spectral import SpectralHashing
from mgbo_hash.hashers.supervised import SupervisedDiscreteHashing
from mgbo_hash.neighbors.compressed import CompressedNeighbors
from mgbo_hash.neighbors.hamming import HammingNeighbors
from mgbo_hash.neighbors.transformer import NeighborsTransformer
from mgbo_hash.quantization.drift import DriftWarning

__version__ = "1.3.0"

__all__ = [
    "BinaryOrthogonalHashing",
    "CompressedNeighbors",
    "DriftWarning",
    "HammingNeighbors",
    "NeighborsTransformer",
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
