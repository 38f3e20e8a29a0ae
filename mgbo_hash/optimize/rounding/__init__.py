"""From rounded codes to feasible ones, by flips of single bits."""
