"""The paper's method. Begin with `alpha.py`."""
