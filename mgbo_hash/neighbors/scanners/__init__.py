"""What each index supplies to the driver: how its rows are laid out and scored, in numpy."""
