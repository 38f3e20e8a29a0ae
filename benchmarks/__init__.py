"""Experiments, rival methods and their data. Run each as ``python -m benchmarks.<name>``."""
