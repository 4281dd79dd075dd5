"""Joins the sums that processes computed apart, and moves trees between their devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax import _kernels, _summation


def is_global(tree: Any) -> bool:
    """Whether any leaf is an array that spans several processes."""
    return any(
        isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        for leaf in jax.tree.leaves(tree)
    )


def localise(tree: Any) -> Any:
    """Replaces each array that spans processes with this process's copy of all of it."""

    def local(leaf: Any) -> Any:
        if not is_global(leaf):
            return leaf
        if not leaf.is_fully_replicated:
            leaf = jax.device_put(leaf, NamedSharding(leaf.sharding.mesh, PartitionSpec()))
        return leaf.addressable_data(0)

    return jax.tree.map(local, tree)


def mean(local_sum: Callable[[], tuple[Any, int]], devices: list[jax.Device]) -> Any:
    """Divides the sum of every process's total by the sum of their counts.

    The processes do not communicate during `local_sum`, so their shares may differ in any way.
    They meet afterwards even if it raised, so that one's error does not leave the rest waiting.
    """
    if all(device.process_index == jax.process_index() for device in devices):
        total, count = local_sum()
    else:
        mesh = Mesh(np.array(devices), ("devices",))
        try:
            total, count = local_sum()
        except Exception:
            _tally(0, 1, mesh)
            raise
        count, failures = _tally(count, 0, mesh)
        if failures:
            raise RuntimeError("The full gradient failed in another process. See its error.")
        total = _sum(total, mesh)
    with jax.set_mesh(None):
        return _summation.mean(total, count)


def _tally(count: int, failures: int, mesh: Mesh) -> list[int]:
    return np.asarray(_sum(np.array([count, failures], np.int32), mesh)).tolist()


def _sum(tree: Any, mesh: Mesh) -> Any:
    """Sums over processes. Each puts its value on one of its devices, and zeros on the rest."""

    def stack(leaf: Any) -> jax.Array:
        leaf = leaf.addressable_data(0) if isinstance(leaf, jax.Array) else leaf
        first, *others = mesh.local_devices
        rows = [jax.device_put(leaf[None], first)]
        rows += [jnp.zeros(rows[0].shape, leaf.dtype, device=device) for device in others]
        return jax.make_array_from_single_device_arrays(
            (mesh.size, *leaf.shape), NamedSharding(mesh, PartitionSpec("devices")), rows
        )

    with jax.set_mesh(None):
        return _kernels.sum_rows(mesh)(jax.tree.map(stack, tree))
