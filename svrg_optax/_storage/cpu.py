"""What only the CPU's compiler needs. On an accelerator, each function does the plain thing."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def computed_apart(function: Callable[[Any], Any], usual: Any, other: Any, flag: jax.Array) -> Any:
    """Returns `function(usual)`. Where `flag` is false, `function(other)` must do as well.

    The CPU's compiler merges an operation into each of its readers. It then copies a whole table
    to read a row that it also writes, and repeats a test of all leaves for every value that depends
    on it. It cannot merge across a `cond`. But a `cond` makes a TPU copy the table, and a GPU's
    host wait for the device.
    """
    plain = lambda: function(usual)
    in_a_cond = lambda: jax.lax.cond(flag, plain, lambda: function(other))
    return jax.lax.platform_dependent(cpu=in_a_cond, default=plain)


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
    """Ties `rows` to a loop's counter, or a CPU would widen them all before the loop."""
    return jax.lax.optimization_barrier((rows, turn))[0] if _is_emulated(rows) else rows


def _is_emulated(rows: jax.Array) -> bool:
    narrow = jnp.issubdtype(rows.dtype, jnp.floating) and rows.dtype.itemsize < 4
    return narrow and rows.dtype != jnp.float16
