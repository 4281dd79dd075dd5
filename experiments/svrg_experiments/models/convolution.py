"""Dense convolution, in the form that suits the platform.

On CPU, the gradient of XLA's convolution is slow on small maps and slower still inside
`lax.cond`, where SVRG takes its snapshot gradient. A matrix product has neither fault. Each form
takes NHWC maps and an odd (size, size, inputs, outputs) kernel, and pads by `size // 2` zeros.
"""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from svrg_experiments.models.initialisers import he_fan_out


def native(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    """Convolves with XLA's own operation."""
    margin = len(kernel) // 2
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        window_strides=(stride, stride),
        padding=[(margin, margin)] * 2,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )


def unfolded(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    """Lays each output's neighbourhood along the channels, and multiplies by the kernel."""
    for axis in (2, 1):
        x, taps = _unfold(x, axis, kernel.shape[axis - 1], stride)
        kernel = jax.lax.slice_in_dim(kernel, taps.start, taps.stop, axis=axis - 1)
    return x @ jax.lax.collapse(kernel, 0, 3)


def _unfold(x: jax.Array, axis: int, size: int, stride: int) -> tuple[jax.Array, range]:
    """Unfolds one axis. Returns the taps used too, for those that see only padding are left out."""
    length, margin = x.shape[axis], size // 2
    last = (length - 1) // stride * stride
    taps = range(max(0, margin - last), min(size, margin + length))
    x = jnp.pad(x, [(margin, margin) if other == axis else (0, 0) for other in range(x.ndim)])
    views = [jax.lax.slice_in_dim(x, tap, tap + last + 1, stride, axis) for tap in taps]
    return jnp.concatenate(views, axis=-1), taps


class Conv(nn.Module):
    """A square convolution without bias."""

    width: int
    size: int
    stride: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", he_fan_out, (self.size, self.size, x.shape[-1], self.width))
        return jax.lax.platform_dependent(
            x.astype(self.dtype),
            kernel.astype(self.dtype),
            # The unfolded map is many times the map's size, so it is remade rather than kept.
            cpu=jax.checkpoint(partial(unfolded, stride=self.stride)),
            default=partial(native, stride=self.stride),
        )
