"""The paper's method, α-SVRG. Begin with `alpha.py`."""
