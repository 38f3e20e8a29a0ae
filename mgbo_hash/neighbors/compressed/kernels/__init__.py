"""All kernels of a `CompressedNeighbors`, which are compiled together."""

from mgbo_hash.neighbors.compressed.kernels.lists import first_allowed, scan
from mgbo_hash.neighbors.compressed.kernels.queries import terms
from mgbo_hash.neighbors.compressed.kernels.rerank import nearest
from mgbo_hash.neighbors.compressed.kernels.shuffle import HAS_SHUFFLE
from mgbo_hash.neighbors.compressed.kernels.single import search_one

__all__ = ["HAS_SHUFFLE", "first_allowed", "nearest", "scan", "search_one", "terms"]
