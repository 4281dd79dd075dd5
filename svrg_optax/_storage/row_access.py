"""Makes a table of gradients, and reads and writes one of its rows in place.

A table has an entry for each leaf: an array with the rows along axis 0, or several such arrays if
the rows are quantised. `likes` has an array of each leaf's own shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike

from svrg_optax._base import mesh_axes, offloading, precision
from svrg_optax._storage import cpu, flax_axes, formats, tpu


def empty(params: optax.Params, count: int, dtype: DTypeLike | None) -> tuple[Any, ...]:
    """A flat tuple, which `tree_map_params` and Flax will not give the parameters' shardings."""

    def rows(param: Any) -> Any:
        param = precision.concrete(param)
        # Zeros that are computed from the parameter take its sharding, on Auto axes in `jit` too.
        zeros = jnp.where(jnp.isfinite(param), param - param, 0)
        row, _ = formats.encode(zeros, formats.dtype_for(param, dtype))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), row)

    if type(params).__name__ == "_ParamsPlaceholder":
        return 0  # type: ignore[return-value]  # For `tree_map_params`: no parameter is in here.
    table = tuple(rows(p) if precision.is_inexact(p) else None for p in jax.tree.leaves(params))
    return flax_axes.annotated(table, params)


def like_table(table: Any, entries: Any) -> Any:
    """Puts `entries` in the container of `table`, which may hold names for their axes."""
    return jax.tree.unflatten(jax.tree.structure(table, lambda node: node is not table), entries)


def length(table: Any) -> int | None:
    """The number of rows, or None if no leaf has any."""
    return next((len(rows) for rows in jax.tree.leaves(table)), None)


def check(table: Any, mean: Any, count: int) -> None:
    leaves = jax.tree.leaves_with_path(mean)
    remedy = (
        "It belongs to other parameters, or is damaged. Start a new gradient table with `init`."
    )
    if len(table) != len(leaves):
        raise ValueError(f"`opt_state` has rows for {len(table)} of {len(leaves)} leaves. {remedy}")
    for rows, (path, leaf) in zip(table, leaves, strict=True):
        if rows is not None and not formats.holds(rows, count, np.shape(leaf)):
            raise ValueError(
                f"`opt_state` has rows of shape {jax.tree.map(np.shape, rows)} at "
                f"{jax.tree_util.keystr(path) or 'the root'}, where {count} rows of shape "
                f"{np.shape(leaf)} are expected. {remedy}"
            )


def values(row: Any, like: Any) -> Any:
    """A row's values, as a tree like `like`. An integer leaf, with nothing stored, gives zeros."""
    likes, structure = jax.tree.flatten(like)
    one = lambda entry, x: jnp.zeros_like(x) if entry is None else formats.decode(entry, x)
    return jax.tree.unflatten(structure, list(map(one, row, likes)))


def encoded(grads: Any, replaces: Any) -> tuple[Any, Any]:
    """`grads` as a row in the format of the one that it replaces, and that row's values."""

    def one(grad: jax.Array, old: Any) -> tuple[Any, jax.Array]:
        if old is None:
            return None, jnp.zeros_like(grad)
        return formats.encode(grad, formats.dtype_of(old), replaces=old)

    leaves, structure = jax.tree.flatten(grads)
    pairs = list(map(one, leaves, replaces))
    return tuple(entry for entry, _ in pairs), jax.tree.unflatten(structure, [x for _, x in pairs])


def take(table: Any, like: Any, index: jax.Array) -> Any:
    """`read`, on any mesh."""
    likes = jax.tree.leaves(like)
    return mesh_axes.as_auto(read, table, likes, index, result_like=mesh_axes.specs_of_a_row(table))


def read(table: Any, likes: list[jax.Array], index: Any) -> Any:
    def one(like: jax.Array, rows: jax.Array) -> jax.Array:
        if offloading.is_on_host(rows) or not tpu.reads_by_mask(rows):
            return offloading.fetched(_slice(rows, index))
        masked = functools.partial(tpu.select, like.shape)
        return jax.lax.platform_dependent(rows, index, tpu=masked, default=_slice)

    return _map(one, likes, table)


def read_in_loop(table: Any, likes: list[jax.Array], turn: jax.Array) -> Any:
    """Like `read`, in forms for which no compiler copies the table ahead of the loop."""

    def one(like: jax.Array, rows: jax.Array) -> jax.Array:
        if offloading.is_on_host(rows):
            return offloading.fetched(_slice(rows, turn))
        on_cpu = lambda rows, turn: _slice(cpu.tied_to(turn, rows), turn)
        on_tpu = functools.partial(tpu.select_in_loop, like.shape)
        return jax.lax.platform_dependent(rows, turn, cpu=on_cpu, tpu=on_tpu, default=_slice)

    return _map(one, likes, table)


def write(table: Any, likes: list[jax.Array], index: Any, row: Any) -> Any:
    def one(like: jax.Array, rows: jax.Array, new: jax.Array) -> jax.Array:
        if offloading.is_on_host(rows):
            return _update_on_host(rows, index, new)
        plain = functools.partial(cpu.without_widening, _update)
        if not tpu.writes_by_mask(rows):
            return plain(rows, index, new)
        masked = functools.partial(tpu.blend, like.shape)
        return jax.lax.platform_dependent(rows, index, new, tpu=masked, default=plain)

    return like_table(table, _map(one, likes, table, row))


def _slice(rows: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def _update(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(rows, new, index, 0, allow_negative_indices=False)


@jax.jit  # Outside one, JAX 0.7 loses track of which memory an array is in.
def _update_on_host(rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    return _update(rows, index, offloading.beside(new, rows))


def _map(function: Callable[..., jax.Array], likes: list[jax.Array], *tables: Any) -> Any:
    entry = lambda like, *entries: jax.tree.map(functools.partial(function, like), *entries)
    return tuple(map(entry, likes, *tables))
