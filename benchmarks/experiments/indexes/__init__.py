"""The experiments on the indexes."""
