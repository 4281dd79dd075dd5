"""Gradient variance, and the optimal coefficient."""

import sys

from svrg_optax._diagnostics import optimal, variance

# Pickled results name their class's module, which may be one of these.
sys.modules["svrg_optax._optimal"] = optimal
sys.modules["svrg_optax._variance"] = variance
