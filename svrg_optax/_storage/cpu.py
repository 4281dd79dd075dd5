"""What only the CPU's compiler needs. On an accelerator, each function does the plain thing."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import compat


def computed_apart(function: Callable[[], Any]) -> Any:
    """Returns `function()`, which a CPU finishes before anything reads the result.

    The CPU's compiler fuses an operation into each of its readers. It then copies a whole table to
    read a row that it also writes. It cannot fuse across a `cond`, even one that is always taken.
    But a `cond` makes a TPU copy the table, and a GPU's host wait for the device.
    """
    function = jax.jit(function)  # So that it is traced only once.
    _, shapes = compat.traced(function)
    never = lambda: jax.tree.map(jnp.zeros_like, shapes)
    in_a_cond = lambda: jax.lax.cond(jax.lax.optimization_barrier(True), function, never)
    return jax.lax.platform_dependent(cpu=in_a_cond, default=function)


@jax.jit
def unstacked(values: jax.Array) -> list[jax.Array]:
    """Splits the last axis, which has an entry for each leaf.

    Leaves of one shape share a compiled kernel, unless each has its own constant position in it.
    So the positions are operands: behind a barrier, and in arrays, since XLA inlines a lone number.
    """

    def by_operand() -> list[jax.Array]:
        ready = computed_apart(lambda: values)
        positions = [np.array([i, 0], np.int32) for i in range(values.shape[-1])]
        return [_entry(ready, position) for position in jax.lax.optimization_barrier(positions)]

    plain = lambda: list(jnp.unstack(values, axis=-1))
    return jax.lax.platform_dependent(cpu=by_operand, default=plain)


@jax.jit
def _entry(values: jax.Array, position: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(
        values, position[0], -1, False, allow_negative_indices=False
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_widening(write: Any, rows: jax.Array, index: jax.Array, new: jax.Array) -> jax.Array:
    """Returns `write(rows, index, new)`, which only moves values.

    To move a float that it has no arithmetic for, a CPU would take the whole table to float32 and
    back. So it moves integers with the same bits.
    """
    if not _is_emulated(rows):
        return write(rows, index, new)
    view, bits = jax.lax.bitcast_convert_type, f"uint{jnp.finfo(rows.dtype).bits}"
    as_integers = lambda: view(write(view(rows, bits), index, view(new, bits)), rows.dtype)
    return jax.lax.platform_dependent(cpu=as_integers, default=lambda: write(rows, index, new))


@without_widening.defjvp
def _(write: Any, primals: Any, tangents: Any) -> Any:
    return without_widening(write, *primals), write(tangents[0], primals[1], tangents[2])


def tied_to(turn: jax.Array, rows: jax.Array) -> jax.Array:
    """Ties `rows` to a loop's counter, which keeps a CPU from widening them all before the loop."""
    return jax.lax.optimization_barrier((rows, turn))[0] if _is_emulated(rows) else rows


def _is_emulated(rows: jax.Array) -> bool:
    narrow = jnp.issubdtype(rows.dtype, jnp.floating) and rows.dtype.itemsize < 4
    return narrow and rows.dtype != jnp.float16
