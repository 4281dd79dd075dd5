"""ResNet with basic blocks (He et al., 2016, "Deep Residual Learning for Image Recognition")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.convolution import Conv
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


class ConvNorm(nn.Module):
    """A convolution without bias, then BatchNorm."""

    width: int
    size: int
    stride: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        x = Conv(self.width, self.size, self.stride, self.dtype, name="conv")(x)
        return nn.BatchNorm(not train, momentum=0.9, dtype=self.dtype, name="norm")(x)


class ResNetBlock(nn.Module):
    """Two 3x3 convolutions, beside a shortcut that is projected where the shape changes."""

    width: int
    stride: int
    drop_path: float
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        y = ConvNorm(self.width, 3, self.stride, self.dtype, name="first")(x, train=train)
        y = ConvNorm(self.width, 3, 1, self.dtype, name="second")(nn.relu(y), train=train)
        if self.stride > 1 or x.shape[-1] != self.width:
            x = ConvNorm(self.width, 1, self.stride, self.dtype, name="shortcut")(x, train=train)
        return nn.relu(add_branch(x, y, self.drop_path, train=train))


class ResNet(nn.Module):
    """The ImageNet network: a 7x7 stem and max pooling, then stages that halve the resolution."""

    classes: int
    depths: tuple[int, ...]
    widths: tuple[int, ...]
    drop_path: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        rates = iter(drop_rates(self.drop_path, sum(self.depths)))
        x = nn.relu(ConvNorm(self.widths[0], 7, 2, self.dtype, name="stem")(images, train=train))
        x = nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))
        for stage, (depth, width) in enumerate(zip(self.depths, self.widths, strict=True)):
            for index in range(depth):
                stride = 2 if stage and not index else 1
                name = f"stage{stage}_block{index}"
                x = ResNetBlock(width, stride, next(rates), self.dtype, name=name)(x, train=train)
        return nn.Dense(self.classes, dtype=self.dtype, name="head")(x.mean((1, 2)))
