"""`CompressedNeighbors`, and its quantizer. Start at `distance.py`."""
