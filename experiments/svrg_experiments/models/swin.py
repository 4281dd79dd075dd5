"""Swin (Liu et al., 2021, "Swin Transformer: Hierarchical Vision Transformer using Shifted
Windows")."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import weight_init
from svrg_experiments.models.layers import (
    FeedForward,
    PatchProjection,
    SelfAttention,
    dense,
    split_patches,
)
from svrg_experiments.models.stochastic_depth import add_branch, drop_rates


def _layer_norm(dtype: DTypeLike, name: str) -> nn.LayerNorm:
    return nn.LayerNorm(epsilon=1e-5, dtype=dtype, name=name)


def _offset_index(window: tuple[int, int]) -> np.ndarray:
    """Numbers the displacement between each pair of a window's tokens, as (tokens, tokens)."""
    row, column = np.indices(window).reshape(2, -1)
    down = row[:, None] - row + window[0] - 1
    across = column[:, None] - column + window[1] - 1
    return down * (2 * window[1] - 1) + across


def _seam_penalty(
    grid: tuple[int, ...], window: tuple[int, int], shift: tuple[int, int]
) -> np.ndarray:
    """Returns scores, as (*grid, 1, tokens, tokens), that part tokens which the shift joined."""
    row, column = np.indices(window).reshape(2, -1)
    wrapped = np.zeros((*grid, row.size), int)
    wrapped[-1, :] += row >= window[0] - shift[0]
    wrapped[:, -1] += 2 * (column >= window[1] - shift[1])
    apart = wrapped[:, :, None, :, None] != wrapped[:, :, None, None, :]
    return np.where(apart, -100, 0).astype(np.float32)


class SwinBlock(nn.Module):
    """Attention within windows, then an MLP over channels."""

    heads: int
    window: int
    shifted: bool
    drop_path: float
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        y = self._attend(_layer_norm(self.dtype, "attention_norm")(x))
        x = add_branch(x, y, self.drop_path, train=train)
        y = _layer_norm(self.dtype, "mlp_norm")(x)
        y = FeedForward(4 * x.shape[-1], self.dtype, name="mlp")(y)
        return add_branch(x, y, self.drop_path, train=train)

    def _attend(self, x: jax.Array) -> jax.Array:
        batch, height, width, channels = x.shape
        # Along an axis that one window covers, the window shrinks to fit and nothing is shifted.
        window = (min(height, self.window), min(width, self.window))
        step = self.window // 2 if self.shifted else 0
        shift = (step if height > self.window else 0, step if width > self.window else 0)
        windows = split_patches(jnp.roll(x, (-shift[0], -shift[1]), (1, 2)), window)
        rows, columns = windows.shape[1:3]

        offsets = _offset_index(window)
        table = self.param("relative_position_bias", weight_init, (offsets.max() + 1, self.heads))
        bias = table[offsets].transpose(2, 0, 1)
        if any(shift):
            bias = bias[None, None] + _seam_penalty((rows, columns), window, shift)
        attention = SelfAttention(self.heads, self.dtype, name="attention")
        y = attention(jax.lax.collapse(windows, 3, 5), bias).reshape(windows.shape)

        y = y.swapaxes(2, 3).reshape(batch, rows * window[0], columns * window[1], channels)
        return jnp.roll(y[:, :height, :width], shift, (1, 2))


class Swin(nn.Module):
    """Stages of blocks that alternate plain and shifted windows, with 2x2 merges between."""

    classes: int
    width: int
    depths: tuple[int, ...]
    heads: tuple[int, ...]
    window: int = 7
    drop_path: float = 0.0
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: jax.Array, *, train: bool) -> jax.Array:
        rates = iter(drop_rates(self.drop_path, sum(self.depths)))
        x = PatchProjection(self.width, 4, self.dtype, name="stem")(images)
        x = _layer_norm(self.dtype, "stem_norm")(x)
        for stage, (depth, heads) in enumerate(zip(self.depths, self.heads, strict=True)):
            if stage:
                x = jax.lax.collapse(split_patches(x, (2, 2)), 3)
                x = _layer_norm(self.dtype, f"stage{stage}_downsample_norm")(x)
                name = f"stage{stage}_downsample"
                x = dense(self.width * 2**stage, self.dtype, name, use_bias=False)(x)
            x = x.astype(jnp.float32)
            for index in range(depth):
                name = f"stage{stage}_block{index}"
                shifted = index % 2 == 1
                block = SwinBlock(heads, self.window, shifted, next(rates), self.dtype, name=name)
                x = block(x, train=train)
        x = _layer_norm(self.dtype, "head_norm")(x).mean((1, 2))
        return dense(self.classes, self.dtype, "head")(x)
