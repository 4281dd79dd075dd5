"""Tells whether a window's first step sees the gradient that was recorded for it."""

from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax._base import mesh_axes, precision
from svrg_optax._storage import formats, row_access

# A replay passes if its distance from the record is within the sum of two allowances. One is this
# share of the correction's length. Another batch is 1.4 lengths away, and noise of 0.03 of a length
# adds a thousandth to the variance that the correction removes.
_OF_THE_CORRECTION = 0.03
# The other is this share of the gradient's length, for batches that are all alike. A GPU sums in
# no fixed order, which can change the last bit of a bfloat16.
_OF_THE_GRADIENT = 2**-8


def is_replay(grads: Any, row: Any, mean: Any, like: jax.Array) -> jax.Array:
    """Whether `grads` is the gradient in `row`, and `mean` is finite. `like` is a state's flag."""

    def compare(grads: Any, row: Any, mean: Any, like: jax.Array) -> jax.Array:
        trees = map(jax.tree.leaves, (grads, row_access.values(row, mean), mean))
        leaves = [leaf for leaf in zip(row, *trees, strict=True) if leaf[0] is not None]
        squares = [[mesh_axes.sum_over_shards(x, like) for x in _squares(*leaf)] for leaf in leaves]
        miss, correction, size = (jnp.sqrt(sum(x[i] for x in squares)) for i in range(3))
        allowed = _OF_THE_CORRECTION * correction + _OF_THE_GRADIENT * size
        return (miss <= allowed) & jnp.isfinite(allowed)

    return mesh_axes.as_auto(compare, *jax.lax.stop_gradient((grads, row, mean)), like, like=like)


def _squares(stored: Any, grad: Any, recorded: jax.Array, mean: jax.Array) -> tuple[Any, ...]:
    """The squared lengths of the miss beyond rounding, of the correction and of the record."""
    distance = jnp.abs(jnp.asarray(grad, recorded.dtype) - recorded)
    miss = jnp.maximum(distance - formats.rounding_error(stored, recorded), 0)
    square = lambda x: precision.real_product(x, x).sum().astype(jnp.float32)
    return square(miss), square(recorded - mean), square(recorded)
