"""The Vision Transformer (Dosovitskiy et al., 2021, "An Image is Worth 16x16 Words")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import weight_init
from svrg_experiments.models.layers import FeedForward, PatchProjection, SelfAttention, dense
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


class ViTBlock(nn.Module):
    """Attention among all tokens, then an MLP over channels."""

    heads: int
    drop_path: float
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        y = nn.LayerNorm(dtype=self.dtype, name="attention_norm")(x)
        y = SelfAttention(self.heads, self.dtype, name="attention")(y)
        x = add_branch(x, y, self.drop_path, train=train)
        y = nn.LayerNorm(dtype=self.dtype, name="mlp_norm")(x)
        y = FeedForward(4 * x.shape[-1], self.dtype, name="mlp")(y)
        return add_branch(x, y, self.drop_path, train=train)


class ViT(nn.Module):
    """A transformer over patches, read out at a class token."""

    classes: int
    width: int
    depth: int
    heads: int
    patch: int = 16
    drop_path: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        x = PatchProjection(self.width, self.patch, self.dtype, name="stem")(images)
        x = jax.lax.collapse(x, 1, 3).astype(jnp.float32)
        token = self.param("class_embedding", weight_init, (1, 1, self.width))
        x = jnp.concatenate([jnp.broadcast_to(token, (len(x), 1, self.width)), x], axis=1)
        x += self.param("position_embedding", weight_init, (1, *x.shape[1:]))
        for index, rate in enumerate(drop_rates(self.drop_path, self.depth)):
            x = ViTBlock(self.heads, rate, self.dtype, name=f"block{index}")(x, train=train)
        x = nn.LayerNorm(dtype=self.dtype, name="head_norm")(x[:, 0])
        return dense(self.classes, self.dtype, "head")(x)
