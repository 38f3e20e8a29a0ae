"""What supervised hashing makes of its labels."""
