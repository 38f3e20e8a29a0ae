"""What the Hamming and the decoded search share: the index's base, and the compiled back end."""
