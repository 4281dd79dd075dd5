"""Keeps every platform's compiler from repeating work on all leaves for each leaf."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp


def all_of(flags: Iterable[jax.Array]) -> jax.Array:
    """Whether all the scalar `flags` are true, computed once however many operations read it.

    XLA fuses a plain `all` into each reader, so with a flag and a reader for each leaf the program
    grows with the square of the leaves. It never fuses a sort, which puts any false flag first. A
    CPU ignores a barrier, and a `cond` makes a GPU's host wait and is gone under `vmap`.
    """
    return jax.lax.sort(jnp.array([*flags, True]), is_stable=False)[0]
