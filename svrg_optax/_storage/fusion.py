"""Keeps a program over hundreds of leaves quick to trace and compile, on every platform."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from svrg_optax._base import checks


def map_leaves(function: Callable[..., Any], *lists: Sequence[Any]) -> list[Any]:
    """`list(map(function, *lists))`, which traces and lowers `function` once for each shape."""
    return list(map(jax.jit(function) if checks.is_traced(lists) else function, *lists))


def all_of(flags: Iterable[jax.Array]) -> jax.Array:
    """Whether all the scalar `flags` are true, computed once however many operations read it.

    XLA fuses a plain `all` into each reader, so with a flag and a reader for each leaf the program
    grows with the square of the leaves. It never fuses a sort, which puts any false flag first. A
    CPU ignores a barrier, and a `cond` makes a GPU's host wait.
    """
    flags = list(flags)
    return (
        flags[0] if len(flags) == 1 else jax.lax.sort(jnp.array([*flags, True]), is_stable=False)[0]
    )
