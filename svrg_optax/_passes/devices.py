"""Moves arrays to devices: explicitly, and from device to device without the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, Sharding

from svrg_optax._base import checks, compat


def outside_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """Runs `function` as if the user had set no mesh, since it may use other devices.

    The user's loader must keep that mesh, so `function` must not read from it.
    """

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if jax.sharding.get_abstract_mesh().empty or tracing(args):
            return function(*args, **keywords)
        with compat.no_mesh():
            return function(*args, **keywords)

    return call


def tracing(tree: Any) -> bool:
    """Whether `tree` is traced, or this call is inside `jit`, where new arrays would be."""
    return checks.is_traced((tree, jax.device_put(np.zeros(0), jax.local_devices()[0])))


def from_host(tree: Any) -> Any:
    """Turns host values into arrays that are committed to no device."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def fetched(array: Any) -> np.ndarray:
    """`jax.device_get` for one small array, at a fraction of its cost."""
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def where_inputs_are(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """Calls `jitted` with host values, under any transfer guard.

    Only the compiled program knows where its uncommitted inputs must go, so it may fetch them.
    """
    to_device = jax.transfer_guard_host_to_device
    between_devices = jax.transfer_guard_device_to_device

    def call(*args: Any) -> Any:
        with to_device("allow"), between_devices("allow"):
            return jitted(*args)

    return call


def replicated(mesh: Mesh | AbstractMesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def is_on(leaf: Any, mesh: Mesh) -> bool:
    return _mesh_of(leaf) == mesh


def is_global(tree: Any) -> bool:
    """Whether any leaf is an array that spans several processes."""
    return any(_is_concrete(x) and not x.is_fully_addressable for x in jax.tree.leaves(tree))


@outside_mesh
def put(leaf: Any, sharding: Sharding) -> jax.Array:
    """`jax.device_put`, which by itself cuts an array on several devices anew on the host."""
    mesh = _mesh_of(leaf)
    if mesh is not None and not leaf.sharding.is_equivalent_to(sharding, leaf.ndim):
        if mesh == getattr(sharding, "mesh", None):
            return _resharder(sharding)(leaf)
        if not is_global(leaf):
            leaf = one_copy(leaf)
    return jax.device_put(leaf, sharding)


@outside_mesh
def one_copy(leaf: Any) -> Any:
    """All of an array, on one device of this process. Other values stay as they are."""
    if (mesh := _mesh_of(leaf)) is not None:
        leaf = put(leaf, replicated(mesh))
    return leaf.addressable_data(0) if _is_concrete(leaf) and leaf.is_fully_replicated else leaf


def spread(tree: Any, mesh: Mesh) -> Any:
    """Keeps the leaves that are already on `mesh`, and replicates the others."""
    return jax.tree.map(lambda x: x if is_on(x, mesh) else put(x, replicated(mesh)), tree)


@outside_mesh
def stack(rows: Sequence[Any], sharding: NamedSharding) -> jax.Array:
    """Stacks along a new axis that has one row for each shard. Only local rows are read."""
    shape = (len(rows), *np.shape(rows[0]))
    if not any(isinstance(row, jax.Array) for row in rows):
        return jax.device_put(np.stack(rows), sharding)
    indices: Any = sharding.addressable_devices_indices_map(shape)
    shards = [
        _with_axis(jax.device_put(one_copy(rows[index[0].start or 0]), device))
        for device, index in indices.items()
    ]
    return jax.make_array_from_single_device_arrays(shape, sharding, shards)


def like(params: Any, make: Callable[[Any], Any]) -> Any:
    """Computes `make(params)`, a tree of the same shapes, straight into the same shardings."""
    if checks.is_traced(params):
        return make(params)
    leaves, structure = jax.tree.flatten(params)
    return _placed(make, structure, tuple(map(_chosen_sharding, leaves)))(params)


@functools.lru_cache(maxsize=32)
def _placed(make: Callable[[Any], Any], structure: Any, shardings: tuple[Any, ...]) -> Any:
    placed = jax.tree.unflatten(structure, shardings) if any(shardings) else None
    return outside_mesh(where_inputs_are(jax.jit(make, out_shardings=placed)))


def place_like(params: Any, grads: Any) -> Any:
    """Gives each gradient the sharding of its parameter, if that was placed on purpose."""

    def place(param: Any, grad: jax.Array) -> jax.Array:
        sharding = _chosen_sharding(param)
        return put(grad, sharding) if sharding is not None and _is_concrete(grad) else grad

    return jax.tree.map(place, params, grads)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not checks.is_traced(leaf)


def _chosen_sharding(leaf: Any) -> Sharding | None:
    return leaf.sharding if _is_concrete(leaf) and leaf.committed else None


def _mesh_of(leaf: Any) -> Mesh | None:
    return getattr(leaf.sharding, "mesh", None) if _is_concrete(leaf) else None


@functools.cache
def _resharder(sharding: Sharding) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda x: x, out_shardings=sharding)


@jax.jit
def _with_axis(leaf: jax.Array) -> jax.Array:
    return leaf[None]
