"""The Vision Transformer (Dosovitskiy et al., 2021, "An Image is Worth 16x16 Words")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import weight_init
from svrg_experiments.models.layers import FeedForward, PatchProjection, SelfAttention, dense
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


class ViTBlock(nn.Module):
    """Attention among all tokens, then an MLP over channels.

    It takes and gives one row for each token of each example. With an axis for the examples, a
    GPU's compiler would transpose the tokens at every norm.
    """

    heads: int
    drop_path: float
    dtype: DTypeLike
    kept: int | None = None  # It gives only this many of each example's first tokens. None is all.

    @nn.compact
    def __call__(self, rows: jax.Array, examples: int, *, train: bool) -> jax.Array:
        width = rows.shape[-1]
        by_example = lambda rows: rows.reshape(examples, -1, width)

        def add(rows: jax.Array, branch: jax.Array) -> jax.Array:
            total = add_branch(by_example(rows), by_example(branch), self.drop_path, train=train)
            return total.reshape(-1, width)

        y = nn.LayerNorm(dtype=self.dtype, name="attention_norm")(rows)
        y = SelfAttention(self.heads, self.dtype, name="attention")(
            by_example(y), queries=self.kept
        )
        rows = add(by_example(rows)[:, : self.kept].reshape(-1, width), y)
        y = nn.LayerNorm(dtype=self.dtype, name="mlp_norm")(rows)
        return add(rows, FeedForward(4 * width, self.dtype, name="mlp")(y))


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
        rows = x.reshape(-1, self.width)
        for index, rate in enumerate(drop_rates(self.drop_path, self.depth)):
            kept = 1 if index == self.depth - 1 else None  # The head reads the class token alone.
            block = ViTBlock(self.heads, rate, self.dtype, kept, name=f"block{index}")
            rows = block(rows, len(images), train=train)
        x = nn.LayerNorm(dtype=self.dtype, name="head_norm")(rows)
        return dense(self.classes, self.dtype, "head")(x)
