"""The indexes, and the search that they share."""
