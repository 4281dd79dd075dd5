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
def unstacked(vector: jax.Array) -> list[jax.Array]:
    """Returns `list(vector)`, for a kernel of each leaf to read its own entry.

    Leaves of one shape share a compiled kernel, unless each has another constant position in it.
    So the positions are operands: behind a barrier, and in pairs, since XLA inlines a lone number.
    """

    def by_operand() -> list[jax.Array]:
        entries = computed_apart(lambda: vector)
        pairs = jax.lax.optimization_barrier([np.int32([i, i + 1]) for i in range(len(vector))])
        return [_entry(entries, pair) for pair in pairs]

    return jax.lax.platform_dependent(cpu=by_operand, default=lambda: list(vector))


@jax.jit
def _entry(vector: jax.Array, pair: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(
        vector, pair[0], keepdims=False, allow_negative_indices=False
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
