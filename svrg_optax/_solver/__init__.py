"""`minimize`: compiled passes over the data, steered from the host."""
