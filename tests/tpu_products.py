"""Rounds the inputs of matrix products to bfloat16, as a TPU does unless told otherwise.

XLA on CPU ignores a request for that precision.
"""

from unittest import mock

import jax
import jax.numpy as jnp


def emulated():
    """Returns a patch, to enter or to start. It misses functions that are already traced."""
    bind = jax.lax.dot_general_p.bind

    def rounding(*inputs, precision, **params):
        if precision is None and all(x.dtype == jnp.float32 for x in inputs):
            inputs = [jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=7) for x in inputs]
        return bind(*inputs, precision=precision, **params)

    return mock.patch.object(jax.lax.dot_general_p, "bind", rounding)
