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
from mgbo_hash.neighbors.compressed.drift import DriftWarning
from mgbo_hash.neighbors.compressed.index import CompressedNeighbors
from mgbo_hash.neighbors.hamming.index import HammingNeighbors
from mgbo_hash.neighbors.neighbors_transformer import NeighborsTransformer
from mgbo_hash.storage import legacy as _legacy
from mgbo_hash.storage.files import load, save
from mgbo_hash.storage.onnx import to_onnx
from mgbo_hash.storage.record import MODELS as _MODELS

__version__ = "2.0.0"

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
    "load",
    "metrics",
    "optimize",
    "pack_codes",
    "save",
    "search_backend",
    "to_onnx",
    "unpack_codes",
]

# Pickles and skops files name a model's class by its public name, and no other class of ours.
for _model in _MODELS.values():
    _model.__module__ = __name__
_legacy.register_old_names()
