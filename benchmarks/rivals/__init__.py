"""Rival methods, each written from its published rule. docs/rivals.md says how closely."""
