"""The kernels of a `CompressedNeighbors`. Importing a module compiles its kernels."""
