"""The public estimators, and their base."""
