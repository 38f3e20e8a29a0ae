"""Hyperplanes as hash functions."""
