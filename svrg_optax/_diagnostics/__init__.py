"""Gradient variance, and the optimal coefficient."""
