"""Codes that stand for rows: their decoder, and their search with float queries."""
