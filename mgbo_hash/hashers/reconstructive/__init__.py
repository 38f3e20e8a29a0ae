"""Codes that decode to their rows."""
