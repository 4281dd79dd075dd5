"""MLP-Mixer (Tolstikhin et al., 2021, "MLP-Mixer: An all-MLP Architecture for Vision")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.layers import FeedForward, PatchProjection, dense
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


class MixerBlock(nn.Module):
    """An MLP over tokens, then an MLP over channels."""

    drop_path: float
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        width = x.shape[-1]
        y = nn.LayerNorm(dtype=self.dtype, name="token_mlp_norm")(x)
        y = FeedForward(width // 2, self.dtype, name="token_mlp")(y.mT).mT
        x = add_branch(x, y, self.drop_path, train=train)
        y = nn.LayerNorm(dtype=self.dtype, name="channel_mlp_norm")(x)
        y = FeedForward(4 * width, self.dtype, name="channel_mlp")(y)
        return add_branch(x, y, self.drop_path, train=train)


class Mixer(nn.Module):
    """Mixer blocks over patches, read out at their mean."""

    classes: int
    width: int
    depth: int
    patch: int
    drop_path: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        x = PatchProjection(self.width, self.patch, self.dtype, name="stem")(images)
        x = jax.lax.collapse(x, 1, 3).astype(jnp.float32)
        for index, rate in enumerate(drop_rates(self.drop_path, self.depth)):
            x = MixerBlock(rate, self.dtype, name=f"block{index}")(x, train=train)
        x = nn.LayerNorm(dtype=self.dtype, name="head_norm")(x).mean(1)
        return dense(self.classes, self.dtype, "head")(x)
