"""The experiments of the paper, with its baselines."""
