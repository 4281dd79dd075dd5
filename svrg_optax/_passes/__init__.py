"""Passes over the data: the full gradient, on one device or many, and the cache."""
