"""Times other ways to compute the benchmark models against today's, to choose on a GPU."""
