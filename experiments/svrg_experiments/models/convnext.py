"""ConvNeXt (Liu et al., 2022, "A ConvNet for the 2020s")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.depthwise import DepthwiseConv
from svrg_experiments.models.layers import FeedForward, PatchProjection, dense
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


class ConvNeXtBlock(nn.Module):
    """A 7x7 depthwise convolution and an MLP over channels, as one scaled residual branch."""

    drop_path: float
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        width = x.shape[-1]
        y = DepthwiseConv(7, self.dtype, name="depthwise")(x)
        # One row to a pixel is faster on CPU. The batch stays outermost, so its sharding holds.
        y = y.reshape(-1, width)
        y = nn.LayerNorm(dtype=self.dtype, name="norm")(y)
        y = FeedForward(4 * width, self.dtype, name="mlp")(y)
        scale = self.param("layer_scale", nn.initializers.constant(1e-6), (width,), jnp.float32)
        y = (y.astype(x.dtype) * scale[None]).reshape(x.shape)
        return add_branch(x, y, self.drop_path, train=train)


class ConvNeXt(nn.Module):
    """Stages of blocks at a quarter of the image's resolution, halved from stage to stage."""

    classes: int
    depths: tuple[int, ...]
    widths: tuple[int, ...]
    drop_path: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        rates = iter(drop_rates(self.drop_path, sum(self.depths)))
        x = PatchProjection(self.widths[0], 4, self.dtype, name="stem")(images)
        x = nn.LayerNorm(dtype=self.dtype, name="stem_norm")(x)
        for stage, (depth, width) in enumerate(zip(self.depths, self.widths, strict=True)):
            if stage:
                x = nn.LayerNorm(dtype=self.dtype, name=f"stage{stage}_downsample_norm")(x)
                x = PatchProjection(width, 2, self.dtype, name=f"stage{stage}_downsample")(x)
            # A bfloat16 sum would round away branches whose layer scale is still small.
            x = x.astype(jnp.float32)
            for index in range(depth):
                block = ConvNeXtBlock(next(rates), self.dtype, name=f"stage{stage}_block{index}")
                x = block(x, train=train)
        x = nn.LayerNorm(dtype=self.dtype, name="head_norm")(x.mean((1, 2)))
        return dense(self.classes, self.dtype, "head")(x)
