"""The ways to compute a full gradient."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh

import svrg_optax as svrg

MESH = Mesh(np.array(jax.devices()[:4]), ("data",))
EXPLICIT = jax.make_mesh((4, 2), ("batch", "model"), 2 * (AxisType.Explicit,))
EXACT = {
    "jit": svrg.full_grad,
    "pmap": svrg.pmap_full_grad,
    "auto": partial(svrg.full_grad, mesh=MESH),
    "explicit": partial(svrg.full_grad, mesh=EXPLICIT, axis_name="batch"),
}
FORMS = EXACT | {
    f"{k}-separable": partial(v, separable=True) for k, v in EXACT.items() if k != "jit"
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
every_exact_form = pytest.mark.parametrize("form", EXACT.values(), ids=EXACT)
