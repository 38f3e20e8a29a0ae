"""Binary codes: packing, other tools' forms, Hamming distances, and groups of equal codes."""
