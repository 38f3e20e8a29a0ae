"""The kernels that every compiled search needs."""

from mgbo_hash.neighbors.compressed.kernels.lists import first_allowed, scan
from mgbo_hash.neighbors.compressed.kernels.queries import terms
from mgbo_hash.neighbors.compressed.kernels.shuffle import HAS_SHUFFLE

__all__ = ["HAS_SHUFFLE", "first_allowed", "scan", "terms"]
