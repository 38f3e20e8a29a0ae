"""Experiments, baseline methods and their data. ``python -m benchmarks`` lists the experiments."""
