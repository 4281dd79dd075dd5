"""SAGA, which has a table of earlier gradients in place of a snapshot."""
