"""Binary codes: packing, Hamming distances and exact search."""
