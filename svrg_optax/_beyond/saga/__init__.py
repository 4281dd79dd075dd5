"""SAGA, which has a gradient table in place of a snapshot."""
