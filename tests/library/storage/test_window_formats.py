"""A window's rows in each format, against the NumPy twin with as many levels."""

import jax
import jax.numpy as jnp
import pytest

import svrg_optax as svrg
from tests.library import windows
from tests.library.oracles import assert_close
from tests.library.platforms import every_platform

FORMATS = {"float32": (None, None), "int8": (jnp.int8, 127), "int4": (jnp.int4, 7)}
every_format = pytest.mark.parametrize(("dtype", "levels"), FORMATS.values(), ids=FORMATS)


@every_format
@every_platform
def test_formats(platform, dtype, levels):
    with jax.numpy_dtype_promotion("strict"):
        params, state = windows.run(windows.tx(dtype=dtype))
    assert_close(params, windows.expected_run(levels=levels))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state.table))
    assert size == svrg.cache_bytes(windows.PARAMS, 3, dtype=dtype)
