"""Joins the sums that processes computed apart."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._passes import devices, local, sums


def local_mesh(mesh: Mesh, axis: str) -> Mesh:
    """This process's devices, all along `axis`. On a pod they need not be a block of `mesh`."""
    if not mesh.is_multi_process:
        return mesh
    shape = [-1 if name == axis else 1 for name in mesh.axis_names]
    return Mesh(np.reshape(mesh.local_devices, shape), mesh.axis_names, mesh.axis_types)


def localise(tree: Any) -> Any:
    """Replaces each array that spans processes with this process's copy of all of it."""
    return jax.tree.map(lambda x: devices.one_copy(x) if devices.is_global(x) else x, tree)


def joined(local_sum: Callable[[], sums.Sum], members: list[jax.Device]) -> sums.Sum:
    """Adds up `local_sum()` over the processes that own the devices `members`.

    The processes do not communicate during `local_sum`, so their shares may differ in any way.
    They meet afterwards even if it raised, so that one's error does not leave the rest waiting.
    """
    if all(device.process_index == jax.process_index() for device in members):
        return local_sum()
    mesh = Mesh(np.array(members), ("devices",))
    try:
        total, weight = local_sum()
    except Exception:
        _tally(0, 1, mesh)
        raise
    weight, failures = _tally(weight, 0, mesh)
    if failures:
        raise RuntimeError("The full gradient failed in another process. See its error.")
    return sums.Sum(_sum(total, mesh), weight)


def _tally(weight: float, failures: int, mesh: Mesh) -> list[float]:
    values = jax.device_put(np.array([weight, failures], float), mesh.local_devices[0])
    return jax.device_get(_sum(values, mesh)).tolist()


@devices.outside_mesh
def _sum(tree: Any, mesh: Mesh) -> Any:
    """Sums over processes. Each puts its value on one of its devices, and zeros on the rest."""
    tree = jax.tree.map(devices.one_copy, tree)
    zeros = sums.zeros(tree)
    rows = [tree if device == mesh.local_devices[0] else zeros for device in mesh.devices]
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    return local.sum_rows(mesh)(jax.tree.map(lambda *row: devices.stack(row, sharding), *rows))
