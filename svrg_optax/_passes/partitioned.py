"""Sums over whole batches, each of which the compiler partitions over a mesh."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import checks
from svrg_optax._passes import devices, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss


def summer(loss: Loss, mesh: Mesh, axis: str) -> Callable[[Iterable[Batch], Inputs], sums.Sum]:
    jitted = jax.jit(functools.partial(_add, loss, mesh), donate_argnums=loss.donated)
    kernel = devices.outside_mesh(devices.where_inputs_are(jitted))

    def run(stream: Iterable[Batch], inputs: Inputs) -> sums.Sum:
        def add(total: Any, batch: Batch) -> Any:
            return kernel(total, sharded(batch, mesh, axis), inputs)

        return sums.over(stream, lambda: sums.zeros(inputs.params), add)

    return run


def sharded(batch: Batch, mesh: Mesh, axis: str) -> Batch:
    along = np.ndim(batch.position)  # A stack has its examples along axis 1.
    return batch._replace(data=jax.tree.map(lambda x: shard(x, mesh, axis, along), batch.data))


def shard(leaf: Any, mesh: Mesh, axis: str, along: int = 0) -> jax.Array:
    """Keeps the user's own sharding. Otherwise shards axis `along` if it divides, or replicates."""
    if checks.is_traced(leaf):
        if any(jax.typeof(leaf).sharding.spec):
            return leaf
    elif devices.is_on(leaf, mesh) and not leaf.is_fully_replicated:
        return leaf
    divides = np.ndim(leaf) > along and np.size(leaf) and leaf.shape[along] % mesh.shape[axis] == 0
    spec = PartitionSpec(*along * [None], axis) if divides else PartitionSpec()
    return devices.put(leaf, NamedSharding(mesh, spec))


def on_mesh(function: Callable[..., Any], mesh: Mesh, like: Any, *args: Any) -> Any:
    """Calls `function(*args)`, which runs the user's loss and returns `(gradients, weight)`.

    The gradients are sharded as the tree `like` is.
    """
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        if not mesh.explicit_axes:
            return function(*args)
        # On Explicit axes a loss must state shardings wherever JAX finds them ambiguous, as in a
        # scan's carry. Auto axes take any loss but one that does, and compute the same function.
        specs = jax.tree.map(lambda t: jax.typeof(t).sharding.spec, like), PartitionSpec()
        try:
            # The inner `jit` keeps a failed attempt out of the program.
            return jax.jit(jax.sharding.auto_axes(function, out_sharding=specs))(*args)
        except Exception as on_auto:
            try:
                return function(*args)
            except Exception as on_explicit:
                raise on_auto from on_explicit


def _add(loss: Loss, mesh: Mesh, total: Any, batch: Batch, inputs: Inputs) -> Any:
    return on_mesh(loss.add, mesh, total, total, batch, inputs)
