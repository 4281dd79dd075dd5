"""Data parallelism over every device of every process."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings


@functools.cache
def mesh() -> Mesh:
    # A process's devices are adjacent, as its rows of a batch are.
    devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))
    return Mesh(np.array(devices), ("data",))


def replicated() -> NamedSharding:
    return NamedSharding(mesh(), PartitionSpec())


def shard(batch: Any) -> Any:
    """Makes the global batch from this process's rows."""
    if jax.device_count() == 1:
        return batch  # `jit` transfers it, with less overhead than `device_put`.
    rows = NamedSharding(mesh(), PartitionSpec("data"))
    if jax.process_count() == 1:
        return jax.device_put(batch, rows)
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(rows, x), batch)


def abstract(tree: Any, shardings: Any) -> Any:
    """Arrays with no values, of the shapes in `tree`, and with a tree of shardings."""
    place = lambda x, sharding: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)
    return jax.tree.map(place, tree, shardings)


def share() -> dict[str, int]:
    """The keywords that select this process's rows of a batch."""
    return {"process_index": jax.process_index(), "process_count": jax.process_count()}


def check_batch_size(settings: Settings, device_count: int) -> None:
    parts = device_count * settings.accumulate
    if settings.batch_size % parts:
        raise UsageError(
            f"--batch-size {settings.batch_size} must be a multiple of {parts}: "
            f"{device_count} device(s) times --accumulate {settings.accumulate}"
        )


def keep_up(outputs: list[Any]) -> None:
    """Waits for all but the last four outputs, which are enough to keep a device busy.

    Simulated CPU devices deadlock with about 32 programs queued.
    """
    jax.block_until_ready(outputs[-5:-4])
