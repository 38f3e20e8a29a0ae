"""The compiled scans of a `HammingNeighbors`."""
