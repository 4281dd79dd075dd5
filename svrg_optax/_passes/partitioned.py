"""Runs a loss on whole batches: where its inputs are, or partitioned over a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import checks
from svrg_optax._passes import devices
from svrg_optax._passes.batches import Batch


@dataclasses.dataclass(frozen=True)
class Partitioning:
    """Splits each batch over `axis` of `mesh`. With no mesh, everything stays where it is."""

    mesh: Mesh | None = None
    axis: str = "data"

    def __post_init__(self) -> None:
        if self.mesh is not None:
            checks.mesh_axis(self.mesh, self.axis)

    def place_shared(self, tree: Any) -> Any:
        """Places what all batches share, such as the parameters."""
        if self.mesh is None or checks.is_traced(tree):
            return tree
        return devices.spread(tree, self.mesh)

    def place_batch(self, batch: Batch) -> Batch:
        if jax.process_count() > 1 and not (devices.is_global(batch) or devices.tracing(batch)):
            self._check_may_be_local(batch)
        if (mesh := self.mesh) is None:
            return batch
        along = np.ndim(batch.position)  # A stack has its examples along axis 1.
        data = jax.tree.map(lambda leaf: shard(leaf, mesh, self.axis, along), batch.data)
        return batch._replace(data=data)

    def jit(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        jitted = devices.where_inputs_are(jax.jit(function, **options))
        return jitted if self.mesh is None else devices.outside_mesh(jitted)

    def run(self, function: Callable[..., Any], params: Any, *args: Any) -> Any:
        """Calls `function(*args)`, which runs the user's loss and returns `(gradients, rest)`.

        The gradients are sharded as `params` are.
        """
        if self.mesh is None:
            return function(*args)
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            if not self.mesh.explicit_axes:
                return function(*args)
            # On Explicit axes a loss must state shardings wherever JAX finds them ambiguous, as in
            # a scan's carry. Auto axes take any loss but one that does, and compute the same.
            specs = jax.tree.map(lambda p: jax.typeof(p).sharding.spec, params), PartitionSpec()
            try:
                # The inner `jit` keeps a failed attempt out of the program.
                return jax.jit(jax.sharding.auto_axes(function, out_sharding=specs))(*args)
            except Exception as on_auto:
                try:
                    return function(*args)
                except Exception as on_explicit:
                    raise on_auto from on_explicit

    def _check_may_be_local(self, batch: Batch) -> None:
        """In a job of several processes, only a local mesh says that a local batch is whole."""
        if self.mesh is None:
            raise ValueError(
                f"There are {jax.process_count()} processes, and `batches` are local to this one, "
                "so without `mesh` each would get its own mean. If they train one model, pass the "
                "job's `mesh`. For a model of this process's own, pass a local one: "
                "`mesh=jax.sharding.Mesh(jax.local_devices(), ('data',))`."
            )
        if self.mesh.is_multi_process:
            raise ValueError(
                f"Batch {np.min(batch.position)} is local to this process, but a cache or a step "
                "on a mesh of several processes needs global batches. Make each one with "
                "`jax.make_array_from_process_local_data`."
            )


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
