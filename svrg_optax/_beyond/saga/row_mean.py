"""Keeps a table's mean exact.

A step moves the mean by the change of one row. By itself, such a running mean would keep the
rounding errors of early, large gradients for good. So it is also summed anew from the rows.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax._storage import formats, fusion, row_access

# The mean is summed anew once in this many passes over the table. On average, a step so reads
# an eighth of a row more.
_SWEEPS = 8


def before_write(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """On an accelerator, sums the rows anew if that is due at step `count`."""
    return _by_platform({"cpu": _unchanged, "default": _summed_anew}, means, table, count)


def after_write(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """The same on a CPU. It copies a table that is summed before the write, and a TPU one after."""
    return _by_platform({"cpu": _summed_anew, "default": _unchanged}, means, table, count)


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


def _summed_anew(means: list[jax.Array], table: Any, count: jax.Array) -> list[jax.Array]:
    """A loop over all rows when it is due, and otherwise over none."""
    size = len(jax.tree.leaves(table)[0])

    def add(turn: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        def add_leaf(total: jax.Array, rows: Any) -> jax.Array:
            if rows is None:
                return total
            (stored,) = row_access.read_in_loop([rows], [total], turn)
            return jnp.where(turn == 0, 0, total) + formats.decode(stored, total) / size

        return fusion.map_leaves(add_leaf, totals, table)

    turns = jnp.where(count % (_SWEEPS * size) == 0, size, 0)
    return jax.lax.fori_loop(0, turns.astype(jnp.int32), add, means)
