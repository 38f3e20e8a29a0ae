"""`HammingNeighbors`: the nearest codes, and all codes within a radius."""
