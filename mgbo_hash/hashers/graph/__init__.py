"""Codes for the nodes of a graph, and their smoothing over it."""
