"""Anchor graph hashing: a few k-means centres stand in for the neighbours of every row."""
