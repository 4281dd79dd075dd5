"""Reads and writes one row of a table in place.

A table has an entry for each leaf: an array with the rows along axis 0, or several such arrays if
the rows are quantised. `likes` has an array of each leaf's own shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from svrg_optax import _cpu, _tpu


def read(table: Any, likes: list[jax.Array], index: Any) -> Any:
    def one(like: jax.Array, rows: jax.Array) -> jax.Array:
        if not _tpu.reads_by_mask(rows):
            return _slice(rows, index)
        masked = functools.partial(_tpu.select, like.shape)
        return jax.lax.platform_dependent(rows, index, tpu=masked, default=_slice)

    return _map(one, likes, table)


def read_in_loop(table: Any, likes: list[jax.Array], turn: jax.Array) -> Any:
    """Like `read`, in forms for which no compiler copies the table ahead of the loop."""

    def one(like: jax.Array, rows: jax.Array) -> jax.Array:
        on_cpu = lambda rows, turn: _slice(_cpu.tied_to(turn, rows), turn)
        on_tpu = functools.partial(_tpu.select_in_loop, like.shape)
        return jax.lax.platform_dependent(rows, turn, cpu=on_cpu, tpu=on_tpu, default=_slice)

    return _map(one, likes, table)


def write(table: Any, likes: list[jax.Array], index: Any, row: Any) -> Any:
    def one(like: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
        plain = functools.partial(_cpu.without_widening, _update)
        if not _tpu.writes_by_mask(rows):
            return plain(rows, index, new)
        masked = functools.partial(_tpu.blend, like.shape)
        return jax.lax.platform_dependent(rows, index, new, tpu=masked, default=plain)

    return _map(one, likes, table, row)


def _slice(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)


def _update(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, new, index, 0)


def _map(function: Callable[..., jax.Array], likes: list[jax.Array], *tables: Any) -> Any:
    entry = lambda like, *entries: jax.tree.map(functools.partial(function, like), *entries)
    return tuple(map(entry, likes, *tables))
