"""What only the TPU's compiler needs.

A TPU stores an array in tiles of 8 by 128 values. It lays them over whichever two axes need the
least padding, and for a table one of those may be the axis of its rows. A tile then holds parts of
many rows, and a mask over the whole table can take far less memory than a slice of one row.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint

Shape = tuple[int, ...]

_TILE_HEIGHT, _TILE_WIDTH = 8, 128
_TALL_TILE_HEIGHT = 32  # For 8-bit values, if that needs no more padding.
# A padded row up to this size stays in the chip's scratch memory, where it does no harm.
_SCRATCH_BYTES = 2**24


def writes_by_mask(rows: jax.Array) -> bool:
    """Whether the rows lie along the width of the tiles, so that one alone is padded 128-fold."""
    padded_row = _TILE_WIDTH * rows.dtype.itemsize * math.prod(rows.shape[1:])
    return padded_row > _SCRATCH_BYTES and _tiled_axes(rows.shape)[1:] == (0,)


def reads_by_mask(rows: jax.Array) -> bool:
    """Also if they lie along the height of tall tiles. To slice those, it would copy the table."""
    tall = _padded(len(rows), _TALL_TILE_HEIGHT) == _padded(len(rows), _TILE_HEIGHT)
    in_tall_tiles = rows.dtype.itemsize == 1 and tall and _tiled_axes(rows.shape)[:1] == (0,)
    return in_tall_tiles or writes_by_mask(rows)


def select(leaf: Shape, rows: jax.Array, index: jax.Array) -> jax.Array:
    return _laid_out_like(leaf, _masked_sum(rows, index))


def select_in_loop(leaf: Shape, rows: jax.Array, index: jax.Array) -> jax.Array:
    """For a loop that slices single rows, the compiler would lay the whole table out anew."""
    if reads_by_mask(rows) or len(rows) == 1:
        return select(leaf, rows, index)
    start = jnp.minimum(index, len(rows) - 2)
    pair = jax.lax.dynamic_slice_in_dim(rows, start, 2)
    if 0 in _tiled_axes(rows.shape):
        return _masked_sum(pair, index - start)
    return jnp.where(index == start, pair[0], pair[1])  # This merges with what reads it.


def blend(leaf: Shape, rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return jnp.where(_is_row(rows, index), _laid_out_like(leaf, new)[None], rows)


def computed_first(grads: Any) -> Any:
    """A barrier that keeps a TPU from fusing the read of a row into one of Adam's moments.

    That fusion would split Adam's one pass over the memory into two.
    """
    return jax.lax.platform_dependent(grads, tpu=jax.lax.optimization_barrier, default=lambda x: x)


def _laid_out_like(leaf: Shape, row: jax.Array) -> jax.Array:
    """Gives `row` its leaf's layout, so that no gradient or moment is transposed to the table's."""
    if not (tiled := _tiled_axes(leaf)):
        return row
    others = (axis for axis in range(row.ndim) if axis not in tiled)
    return with_layout_constraint(row, Layout((*others, *tiled)))


def _masked_sum(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.where(_is_row(rows, index), rows, 0).sum(axis=0, dtype=rows.dtype)


def _is_row(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.broadcasted_iota(index.dtype, rows.shape, 0) == index


def _tiled_axes(shape: Shape) -> tuple[int, ...]:
    """The axes along a tile's height and its width. Of equally good ones, the last are taken."""
    if len(shape) < 2 or 0 in shape:
        return ()
    growth = lambda axis, tile: _padded(shape[axis], tile) / shape[axis]
    pairs = itertools.permutations(reversed(range(len(shape))), 2)
    wide, high = min(pairs, key=lambda x: growth(x[0], _TILE_WIDTH) * growth(x[1], _TILE_HEIGHT))
    return high, wide


def _padded(length: int, tile: int) -> int:
    return length + -length % tile
