"""The ways to compute a full gradient, on up to eight of the devices that there are."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh

import svrg_optax as svrg
from tests.cases import named

_DATA = next(count for count in (4, 2, 1) if count <= jax.device_count())
_MODEL = 2 if jax.device_count() >= 8 else 1
MESH = Mesh(np.array(jax.devices()[:_DATA]), ("data",))
EXPLICIT = Mesh(
    np.reshape(jax.devices()[: _DATA * _MODEL], (_DATA, _MODEL)),
    ("batch", "model"),
    2 * (AxisType.Explicit,),
)
EXACT = {
    "jit": svrg.full_grad,
    "pmap": svrg.pmap_full_grad,
    "auto": partial(svrg.full_grad, mesh=MESH),
    "explicit": partial(svrg.full_grad, mesh=EXPLICIT, axis_name="batch"),
}
FORMS = EXACT | {
    f"{k}-separable": partial(v, separable=True) for k, v in EXACT.items() if k != "jit"
}
every_form = pytest.mark.parametrize(
    "form", named(FORMS, quick=["jit", "pmap", "explicit-separable"])
)
every_exact_form = pytest.mark.parametrize("form", EXACT.values(), ids=EXACT)
