"""Hash functions as models store them. What they compute is part of the stored format."""
