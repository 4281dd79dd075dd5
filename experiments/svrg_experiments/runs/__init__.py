"""A run in its folder: records, checkpoints, locks and weights. Begin with `run.py`."""
