"""Normal initialisers whose values are drawn for a whole model at once.

XLA compiles a random generator afresh for each array that it draws, which on CPU would make a
deep model's initialisation far slower to compile than its gradient. These initialisers label
their parameters with a deviation, and `draw_together` fills all that are labelled from one draw.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

DEVIATION = 0.02
_CHUNK = 2**16


class _Normal(struct.PyTreeNode, nn.meta.AxisMetadata):
    """A normally distributed parameter. Under `jit`, a replaced `value` is never computed."""

    value: jax.Array
    deviation: float = struct.field(pytree_node=False)

    def unbox(self) -> jax.Array:
        return self.value

    def replace_boxed(self, val: Any) -> Self:
        return self.replace(value=val)

    def add_axis(self, index: int, params: dict[Any, Any]) -> Self:
        return self

    def remove_axis(self, index: int, params: dict[Any, Any]) -> Self:
        return self


def weight_init(key: jax.Array, shape: Sequence[int], dtype: Any = jnp.float32) -> Any:
    """The recipe's truncated normal, of deviation 0.02.

    Its cut is at ±2, a hundred deviations out, so it is a plain normal. JAX's `truncated_normal`
    cuts at two deviations, which would leave a deviation of 0.0176.
    """
    return _Normal(DEVIATION * jax.random.normal(key, shape, dtype), DEVIATION)


def he_fan_out(key: jax.Array, shape: Sequence[int], dtype: Any = jnp.float32) -> Any:
    """He's normal for a (height, width, inputs, outputs) kernel, scaled by its fan-out."""
    deviation = math.sqrt(2 * shape[-2] / math.prod(shape))
    return _Normal(deviation * jax.random.normal(key, shape, dtype), deviation)


def draw_together(key: jax.Array, params: Any) -> Any:
    """Turns a module's initial parameters into plain arrays, redrawing the labelled ones."""
    leaves, structure = jax.tree.flatten(params, lambda leaf: isinstance(leaf, _Normal))
    labelled = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, _Normal)}
    if not labelled:
        return params
    # Drawing in chunks keeps the generator's working memory small.
    chunks = math.ceil(sum(leaf.value.size for leaf in labelled.values()) / _CHUNK)
    keys = jax.random.split(key, chunks)
    noise = jax.lax.map(lambda key: jax.random.normal(key, (_CHUNK,), jnp.float32), keys).ravel()
    start = 0
    for index, leaf in labelled.items():
        stop = start + leaf.value.size
        leaves[index] = leaf.deviation * noise[start:stop].reshape(leaf.value.shape)
        start = stop
    return jax.tree.unflatten(structure, leaves)
