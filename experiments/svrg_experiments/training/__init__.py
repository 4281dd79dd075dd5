"""Training itself. Begin with `step.py`, and then `snapshots.py` and `epoch.py`."""
