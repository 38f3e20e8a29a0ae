"""Experiments on items that are known only by their links."""
