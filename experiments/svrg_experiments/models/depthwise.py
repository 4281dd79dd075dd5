"""Depthwise convolution, in the form that suits the platform and the size of the map.

XLA's grouped convolution is slow on CPU, where matrix products are faster even though most of
their entries are zero. Each form takes NHWC maps and an odd (size, size, channels) kernel, and
pads with zeros to keep the map's size.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import weight_init

# A whole-map matrix has pixels² entries for each channel, kept until the backward pass.
_WHOLE_MAP_PIXELS = 128


def grouped(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Convolves with XLA's own operation, one group to a channel."""
    return jax.lax.conv_general_dilated(
        x,
        kernel[:, :, None],
        window_strides=(1, 1),
        padding="SAME",
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1],
    )


def whole_map(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Multiplies each channel's flattened map by a pixels x pixels matrix."""
    _, height, width, channels = x.shape
    matrix = jnp.einsum("ijc,iyv,jxu->cyxvu", kernel, _taps(kernel, height), _taps(kernel, width))
    matrix = matrix.reshape(channels, height * width, height * width)
    # The product comes out channel by channel, and the next layer reads across the channels. If
    # those lie a power of two apart, they all compete for one place in the CPU's cache. A spare
    # pixel of zeros moves them apart, in the backward pass too.
    pixels = jnp.pad(jax.lax.collapse(x, 1, 3), ((0, 0), (0, 1), (0, 0)))
    matrix = jnp.pad(matrix, ((0, 0), (0, 1), (0, 1)))
    return jnp.einsum("bpc,cpq->bqc", pixels, matrix)[:, :-1].reshape(x.shape)


def row_by_row(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Gets each output row from the rows around it, through one banded matrix to a channel."""
    _, height, width, _ = x.shape
    size = len(kernel)
    matrix = jnp.einsum("ijc,jxu->cixu", kernel, _taps(kernel, width))
    padded = jnp.pad(x.transpose(3, 0, 1, 2), ((0, 0), (0, 0), (size // 2, size // 2), (0, 0)))
    rows = jnp.stack([padded[:, :, tap : tap + height] for tap in range(size)], axis=3)
    return jnp.einsum("cbyix,cixu->cbyu", rows, matrix).transpose(1, 2, 3, 0)


def on_a_gpu(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The grouped convolution, unless the map is no larger than the kernel.

    XLA would then compute the kernel's gradient as a forward convolution in hundreds of groups,
    which cuDNN may run one by one.
    """
    is_small = max(x.shape[1:3]) <= len(kernel)
    return whole_map(x, kernel) if is_small else grouped(x, kernel)


def _taps(kernel: jax.Array, length: int) -> np.ndarray:
    """Returns (tap, input, output), 1 where the tap joins those two positions along an axis."""
    size = len(kernel)
    return np.stack([np.eye(length, k=size // 2 - tap, dtype=kernel.dtype) for tap in range(size)])


class DepthwiseConv(nn.Module):
    """Convolves each channel with a kernel of its own, and adds a bias."""

    size: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        _, height, width, channels = x.shape
        kernel = self.param("kernel", weight_init, (self.size, self.size, channels))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        y = jax.lax.platform_dependent(
            x.astype(self.dtype),
            kernel.astype(self.dtype),
            cpu=whole_map if height * width <= _WHOLE_MAP_PIXELS else row_by_row,
            cuda=on_a_gpu,
            default=grouped,
        )
        return y + bias.astype(self.dtype)[None, None, None]
