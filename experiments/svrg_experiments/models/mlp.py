"""Logistic regression and multilayer perceptrons."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike


def hidden_widths(inputs: int, classes: int, layers: int) -> list[int]:
    """Returns widths that go geometrically from `inputs` to `classes`, both ends left out."""
    ratio = (classes / inputs) ** (1 / layers)
    widths = [inputs]
    for _ in range(layers - 1):
        # Repeated rounding down must not leave a bottleneck narrower than both ends.
        widths.append(max(int(ratio * widths[-1]), min(inputs, classes)))
    return widths[1:]


class MLP(nn.Module):
    """Dense layers over the flattened image, with ReLU between them."""

    classes: int
    layers: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        inputs = math.prod(images.shape[1:])
        x = images.reshape(len(images), inputs)
        for index, width in enumerate(hidden_widths(inputs, self.classes, self.layers)):
            x = nn.relu(nn.Dense(width, dtype=self.dtype, name=f"hidden{index}")(x))
        return nn.Dense(self.classes, dtype=self.dtype, name="head")(x)
