"""The hashers, and the methods that they choose among. Each has its fit and its hash function."""
