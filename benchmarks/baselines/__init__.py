"""Baseline methods, each written from its published rule. docs/benchmarks/baselines.md says how closely."""
