"""Keeps a table's mean exact.

A step moves the mean by the change of one row. By itself, such a running mean would keep the
rounding errors of early, large gradients for good. So it is also summed anew from the rows.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax._base import offloading
from svrg_optax._storage import formats, row_access

# Each value is summed anew once in this many passes over the table. On average, a step so reads
# an eighth of a row more.
_SWEEPS = 8


def before_write(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """On an accelerator, sums anew the values whose turn it is at step `count`."""
    forms = {"cpu": _unchanged, "cuda": in_pieces, "rocm": in_pieces, "default": all_at_once}
    if any(map(offloading.is_on_host, jax.tree.leaves(table))):  # Only whole rows can be fetched.
        forms = {"cpu": _unchanged, "default": all_at_once}
    return _by_platform(forms, means, table, count)


def after_write(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """The same on a CPU. It copies a table that is summed before the write, and a TPU one after."""
    return _by_platform({"cpu": all_at_once, "default": _unchanged}, means, table, count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_platform(forms: Any, means: list[jax.Array], table: Any, count: jax.Array) -> Any:
    if not jax.tree.leaves(table):
        return means
    return jax.lax.platform_dependent(means, table, count, **forms)


@_by_platform.defjvp
def _(forms: Any, primals: Any, tangents: Any) -> Any:
    """It removes only rounding errors, so its derivative is that of the running mean."""
    return _by_platform(forms, *primals), tangents[0]


def _unchanged(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    return means


def all_at_once(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """A loop over all rows when it is due, and otherwise over none."""
    size = len(jax.tree.leaves(table)[0])

    def add(turn: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        def add_leaf(total: jax.Array, stored: Any) -> jax.Array:
            if stored is None:
                return total
            return jnp.where(turn == 0, 0, total) + formats.decode(stored, total) / size

        return list(map(add_leaf, totals, row_access.read_in_loop(table, totals, turn)))

    turns = jnp.where(count % (_SWEEPS * size) == 0, size, 0)
    return jax.lax.fori_loop(0, turns.astype(jnp.int32), add, means)


def in_pieces(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """A few values at every step, since a GPU's host would wait at a loop of unknown length."""
    size = len(jax.tree.leaves(table)[0])

    def refresh(mean: jax.Array, rows: Any) -> jax.Array:
        if rows is None or not mean.size:
            return mean
        place = _piece(mean.shape, _SWEEPS * size, count)
        values = jax.vmap(functools.partial(formats.decode_at, like=mean, place=place))(rows)
        # Merged with the rest of the step, this would no longer be done in place.
        return jax.lax.optimization_barrier(mean.at[place].set((values / size).sum(axis=0)))

    return list(map(refresh, means, table))


def _piece(shape: tuple[int, ...], most: int, count: jax.Array) -> tuple[jax.Array, ...]:
    """Cuts an array into at most `most` blocks, and returns the indices of block number `count`.

    They are arrays, because a slice of an axis that is split over devices would gather the table.
    """
    cuts = []
    for length in shape:
        cuts.append(min(length, most))
        most //= cuts[-1]
    blocks = jnp.unravel_index(count % math.prod(cuts), cuts)
    indices = []
    for length, cut, block in zip(shape, cuts, blocks, strict=True):
        width = math.ceil(length / cut)
        indices.append(jnp.minimum(block * width + jnp.arange(width, dtype="int32"), length - 1))
    return tuple(jnp.meshgrid(*indices, indexing="ij")) if shape else ()
