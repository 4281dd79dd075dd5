"""Reads and writes one row of a table in place."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax import _cpu

# A TPU stores an array in tiles that span two of its axes, and pads those axes to whole tiles.
_TILE_HEIGHT, _TILE_WIDTH = 8, 128
# A padded row up to this size stays in the chip's scratch memory, where it does no harm.
_SCRATCH_BYTES = 2**24


def read(table: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: _by_platform(_slice, _select, rows, index), table)


def write(table: Any, row: Any, index: Any) -> Any:
    put = lambda rows, new: _by_platform(_overwrite, _blend, rows, index, new)
    return jax.tree.map(put, table, row)


def _by_platform(plain: Any, masked: Any, rows: jax.Array, *args: Any) -> jax.Array:
    if not _tiled_across_rows(rows):
        return plain(rows, *args)
    return jax.lax.platform_dependent(rows, *args, tpu=masked, default=plain)


def _slice(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)


def _overwrite(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return _cpu.without_widening(_update, rows, index, new)


def _update(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, new, index, 0)


def _tiled_across_rows(rows: jax.Array) -> bool:
    """Whether a TPU lays the width of its tiles along axis 0, as it does if that pads the least.

    One row alone would then be padded to 128 times its size. A mask over all rows needs no memory,
    and visits the same tiles.
    """
    if _TILE_WIDTH * rows.dtype.itemsize * math.prod(rows.shape[1:]) <= _SCRATCH_BYTES:
        return False
    growth = lambda axis, tile: (rows.shape[axis] + -rows.shape[axis] % tile) / rows.shape[axis]
    layouts = itertools.permutations(reversed(range(rows.ndim)), 2)
    wide, _ = min(layouts, key=lambda x: growth(x[0], _TILE_WIDTH) * growth(x[1], _TILE_HEIGHT))
    return wide == 0


def _is_row(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.broadcasted_iota(index.dtype, rows.shape, 0) == index


def _select(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.where(_is_row(rows, index), rows, 0).sum(axis=0, dtype=rows.dtype)


def _blend(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.where(_is_row(rows, index), new[None], rows)
