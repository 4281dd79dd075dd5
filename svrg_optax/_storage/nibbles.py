"""Packs whole numbers from -7 to 7, two to a byte. `jnp.int4` itself takes a whole byte on CPU.

A byte holds two neighbours along one axis, each plus 8, with the first in its low half. Nothing is
reshaped to pairs, because a TPU would pad an axis of two to a whole tile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_OFFSET = 8


def pack(codes: jax.Array, like: Any = None) -> jax.Array:
    """`like` is an earlier result for the same array."""
    codes = jnp.atleast_1d((codes + _OFFSET).astype(jnp.uint8))
    axis = _pair_axis(codes.shape, like)
    codes = _padded(codes, axis, after=codes.shape[axis] % 2)
    low, high = (
        jax.lax.slice_in_dim(codes, min(i, codes.shape[axis]), None, 2, axis) for i in (0, 1)
    )
    return low | (high << 4)


def unpack(packed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    full = shape or (1,)
    if not packed.size:
        return jnp.zeros(shape, jnp.int8)
    axis = _pair_axis(full, packed)
    on_tpu, plain = (functools.partial(f, axis, full[axis]) for f in (_by_window, _by_padding))
    codes = jax.lax.platform_dependent(packed, tpu=on_tpu, default=plain)
    return codes.reshape(shape).astype(jnp.int8) - _OFFSET


def _by_padding(axis: int, length: int, packed: jax.Array) -> jax.Array:
    """Spaces the low halves out with zeros, and puts the high halves between them."""
    odd = length % 2
    low = _padded(packed & 15, axis, between=1, after=1 - odd)
    return low | _padded(packed >> 4, axis, before=1, between=1, after=-odd)


def _by_window(axis: int, length: int, packed: jax.Array) -> jax.Array:
    """Repeats each byte, and takes a half of each copy.

    For padding between values, a TPU's compiler takes a minute and writes 45 MB of code for a leaf.
    """
    along = lambda value, others: [value if i == axis else others for i in range(packed.ndim)]
    padding = along((1, 1 - length % 2), (0, 0))
    twice = jax.lax.reduce_window(
        packed, np.uint8(0), jax.lax.add, along(2, 1), along(1, 1), padding, along(2, 1)
    )
    is_low = jax.lax.broadcasted_iota("int32", twice.shape, axis) % 2 == 0
    return jnp.where(is_low, twice & 15, twice >> 4)


def _pair_axis(shape: tuple[int, ...], packed: Any) -> int:
    """The axis that halves most often, so that pairs stay within shards. Else the longest.

    Inside `shard_map`, `shape` is a part of the array, and only the packed part can tell.
    """
    if packed is not None and (shorter := np.flatnonzero(np.less(packed.shape, shape))).size:
        return int(shorter[0])
    halvings = lambda n: n & -n
    return max(range(len(shape)), key=lambda i: (halvings(shape[i]), shape[i] * (shape[i] % 2)))


def _padded(
    x: jax.Array, axis: int, before: int = 0, after: int = 0, between: int = 0
) -> jax.Array:
    widths = [(before, after, between) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, np.uint8(0), widths)
