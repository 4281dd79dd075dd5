"""Layers that ConvNeXt, ViT, Swin, Mixer and ResNet are assembled from."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import weight_init


def dense(width: int, dtype: DTypeLike, name: str, *, use_bias: bool = True) -> nn.Dense:
    """Returns a dense layer with the recipe's initialisation."""
    return nn.Dense(width, use_bias=use_bias, dtype=dtype, kernel_init=weight_init, name=name)


# Recomputing in the backward pass costs less than keeping another array as wide as the MLP.
@jax.checkpoint
def gelu(x: jax.Array) -> jax.Array:
    """The exact GELU. `jax.nn.gelu` computes it with erfc, which costs far more on a CPU."""
    wide = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    return (0.5 * wide * (1 + jax.lax.erf(wide * math.sqrt(0.5)))).astype(x.dtype)


def split_patches(x: jax.Array, size: tuple[int, int]) -> jax.Array:
    """Cuts NHWC maps into (batch, rows, columns, *size, channels), padding the far edges with 0."""
    batch, height, width, channels = x.shape
    x = jnp.pad(x, ((0, 0), (0, -height % size[0]), (0, -width % size[1]), (0, 0)))
    rows, columns = x.shape[1] // size[0], x.shape[2] // size[1]
    return x.reshape(batch, rows, size[0], columns, size[1], channels).swapaxes(2, 3)


class PatchProjection(nn.Module):
    """A convolution whose stride is its size, computed as the matrix product that it is."""

    width: int
    size: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", weight_init, (self.size, self.size, x.shape[-1], self.width))
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        patches = jax.lax.collapse(split_patches(x.astype(self.dtype), (self.size, self.size)), 3)
        y = patches @ kernel.astype(self.dtype).reshape(-1, self.width)
        return y + bias.astype(self.dtype)[None, None, None]


class FeedForward(nn.Module):
    """Two dense layers over the last axis, with GELU between them."""

    hidden: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        y = gelu(dense(self.hidden, self.dtype, "expand")(x))
        return dense(x.shape[-1], self.dtype, "project")(y)


def attend(query: jax.Array, key: jax.Array, value: jax.Array, bias: jax.Array | None) -> jax.Array:
    """Each of the first three is (..., tokens, heads, channels). The softmax is in float32."""
    scores = jnp.einsum("...qhd,...khd->...hqk", query * query.shape[-1] ** -0.5, key)
    scores = scores.astype(jnp.float32)
    if bias is not None:
        scores += jnp.broadcast_to(bias, scores.shape)
    return jnp.einsum("...hqk,...khd->...qhd", nn.softmax(scores).astype(value.dtype), value)


class SelfAttention(nn.Module):
    """Multi-head attention among the tokens of (..., tokens, width)."""

    heads: int
    dtype: DTypeLike

    @nn.compact
    def __call__(
        self, x: jax.Array, bias: jax.Array | None = None, *, queries: int | None = None
    ) -> jax.Array:
        """Attends, adding `bias`, which broadcasts to (..., heads, tokens, tokens), to scores.

        With `queries`, it gives the result for only that many of the first tokens.
        """
        *outer, width = x.shape
        # Flax's own attention layer has 2-D biases, which the recipe's weight decay would catch.
        qkv = dense(3 * width, self.dtype, "qkv")(x.reshape(-1, width))
        query, key, value = jnp.unstack(qkv.reshape(*outer, 3, self.heads, -1), axis=-3)
        y = attend(query[..., :queries, :, :], key, value, bias)
        y = dense(width, self.dtype, "project")(y.reshape(-1, width))
        return y.reshape(*outer[:-1], -1, width)
