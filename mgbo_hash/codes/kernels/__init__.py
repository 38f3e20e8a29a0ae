"""The compiled distances between codes. Importing `distances` compiles them."""
