"""The experiments of the paper, with its rivals."""
