"""A small convolutional network, which two CPU cores can train many times. Not from the paper."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.convolution import Conv


class CNN(nn.Module):
    """3x3 convolutions that each halve the resolution, with ReLU, then one dense layer."""

    classes: int
    widths: tuple[int, ...]
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        x = images
        for index, width in enumerate(self.widths):
            bias = self.param(f"bias{index}", nn.initializers.zeros, (width,), jnp.float32)
            x = Conv(width, 3, 2, self.dtype, name=f"conv{index}")(x)
            x = nn.relu(x + bias.astype(self.dtype)[None, None, None])
        return nn.Dense(self.classes, dtype=self.dtype, name="head")(jax.lax.collapse(x, 1))
