"""Compiled twins of the scans. Importing any of these modules imports numba."""
