"""One module an experiment: ``measure`` yields rows, and ``report`` makes tables of them."""
