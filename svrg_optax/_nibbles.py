"""Packs whole numbers from -7 to 7, two to a byte. `jnp.int4` itself takes a whole byte on CPU.

A byte holds two neighbours along one axis, each plus 8, with the first in its low half. Strides and
padding do the interleaving, because a reshape to pairs costs a TPU several times as much.
"""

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
    odd = full[axis] % 2
    low = _padded(packed & 15, axis, between=1, after=1 - odd)
    high = _padded(packed >> 4, axis, before=1, between=1, after=-odd)
    return (low | high).reshape(shape).astype(jnp.int8) - _OFFSET


def at(packed: jax.Array, shape: tuple[int, ...], place: tuple[jax.Array, ...]) -> jax.Array:
    """`unpack(packed, shape)[place]`."""
    if not shape:
        return unpack(packed, shape)
    axis = _pair_axis(shape, packed)
    pairs = packed[(*place[:axis], place[axis] // 2, *place[axis + 1 :])]
    return jnp.where(place[axis] % 2 == 0, pairs & 15, pairs >> 4).astype(jnp.int8) - _OFFSET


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
