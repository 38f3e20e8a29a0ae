"""All codes within a Hamming radius: by a scan, or by multi-index hashing."""
