"""Baseline methods, each written from its rule. See docs/benchmarks/baselines.md."""
