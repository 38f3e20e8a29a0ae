"""Rows and target codes in, a hash function out."""
