"""A state inside someone's optimizer: finding it, its snapshot, its place and its shardings."""
