"""Baseline methods, each written from its published rule. docs/baselines.md says how closely."""
