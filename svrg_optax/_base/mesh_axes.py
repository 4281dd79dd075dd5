"""Lets code that is written for one device run on a mesh whose axes are Explicit or Manual."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def as_auto(function: Callable[..., Any], *args: Any, result_like: Any) -> Any:
    """Calls `function(*args)` with Explicit axes treated as Auto, which allow any operation.

    `result_like` is a prefix of the result's tree. An array in it gives its sharding to that part
    of it, a `PartitionSpec` is taken as it is, and a number stands for replication.
    """
    if (mesh := _explicit_mesh(args)) is None:
        return function(*args)
    spec = lambda x: x if isinstance(x, PartitionSpec) else _spec(x)
    shardings = jax.tree.map(lambda x: NamedSharding(mesh, spec(x)), result_like)

    @jax.jit
    def on_mesh(*args: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(
                function, axes=mesh.explicit_axes, out_sharding=shardings
            )(*args)

    return on_mesh(*args)


def sharded_like(tree: Any, reference: Any) -> Any:
    """Gives each leaf the Explicit sharding of its counterpart in `reference`.

    Trees that do not match are left alone, for the caller's checks to explain.
    """
    leaves, structure = jax.tree.flatten(tree)
    likes = jax.tree.leaves(reference)
    matching = list(map(jnp.shape, leaves)) == list(map(jnp.shape, likes))
    if not matching or list(map(_spec, leaves)) == list(map(_spec, likes)):
        return tree
    moved = as_auto(lambda leaves, _: leaves, leaves, likes, result_like=likes)
    return jax.tree.unflatten(structure, moved)


def whole_along_axis_0(stack: Any) -> Any:
    """A loop cannot walk along an Explicit axis, so its devices take axis 1 or each hold all."""
    names, *others = _spec(stack) or [None]
    if names is None:
        return stack
    parts = math.prod(jax.typeof(stack).sharding.mesh.shape[x] for x in jax.tree.leaves(names))
    if others and others[0] is None and stack.shape[1] % parts == 0:
        others[0] = names
    return as_auto(lambda x: x, stack, result_like=PartitionSpec(None, *others))


def typed_like(value: Any, like: Any) -> Any:
    """Gives `value` the dtype of `like`, which may be abstract, and its place on a mesh."""
    kind = lambda x: (jax.typeof(x).dtype, _spec(x), _varying_axes(x))
    if kind(value) == kind(like):
        return value
    zeros = jnp.zeros_like(like)
    return sharded_like(jnp.asarray(value, zeros.dtype), zeros) + zeros


def specs_following(stored: Any, grad: jax.Array) -> Any:
    """Explicit specs for the arrays that store `grad`, which may be shorter along some axes.

    If devices cannot share such an axis evenly, they share another, or each holds all of it.
    They all hold scales that were reduced over that axis.
    """
    mesh = jax.typeof(grad).sharding.mesh

    def follow(array: Any) -> PartitionSpec:
        spec: list[Any] = [None] * array.ndim
        for axis, names in enumerate(wanted := _spec(grad)):
            parts = math.prod(mesh.shape[name] for name in jax.tree.leaves(names))
            free = [i for i, taken in enumerate(wanted) if not taken and not spec[i]]
            even = [i for i in (axis, *free) if array.shape[i] % parts == 0]
            if names and even and array.shape[axis] > 1:
                spec[even[0]] = names
        return PartitionSpec(*spec)

    return jax.tree.map(follow, stored)


def specs_of_a_row(table: Any) -> Any:
    return jax.tree.map(lambda rows: PartitionSpec(*_spec(rows)[1:]), table)


def _join(collective: Callable[..., jax.Array], value: jax.Array, like: Any) -> jax.Array:
    """Inside `shard_map`, a value may vary over axes on which the state `like` is replicated.

    Each device then holds a part of the parameters, and they must agree on what the state keeps.
    """
    axes = _varying_axes(value) - _varying_axes(like)
    return collective(value, tuple(sorted(axes, key=str))) if axes else value


sum_over_shards = functools.partial(_join, jax.lax.psum)
max_over_shards = functools.partial(_join, jax.lax.pmax)


def all_over_shards(flag: jax.Array, like: Any) -> jax.Array:
    return sum_over_shards((~flag).astype("int32"), like) == 0


def _spec(value: Any) -> PartitionSpec:
    return jax.typeof(value).sharding.spec


def _varying_axes(value: Any) -> frozenset[Any]:
    kind = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh over whose Explicit axes any leaf is split."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)
