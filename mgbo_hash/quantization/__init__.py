"""Codes that stand for rows: their decoder, its fit, and their asymmetric scores."""
