"""All kernels of a `CompressedNeighbors`, which are compiled together."""

from mgbo_hash.neighbors.kernels.asymmetric import scan
from mgbo_hash.neighbors.kernels.queries import terms
from mgbo_hash.neighbors.kernels.rerank import nearest
from mgbo_hash.neighbors.kernels.shuffle import HAS_SHUFFLE
from mgbo_hash.neighbors.kernels.single import search_one

__all__ = ["HAS_SHUFFLE", "nearest", "scan", "search_one", "terms"]
