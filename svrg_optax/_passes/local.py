"""Sums on each device alone, with one reduction across devices at the end of the pass."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax._base import compat, precision
from svrg_optax._passes import devices, rounds, summing, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Inputs, Loss

# (totals, round, inputs) -> (totals, weights). All but `inputs` have a row for each device.
Kernel = Callable[[Any, rounds.Round, Inputs], Any]


def run(
    kernel: Kernel, stream: Iterable[Batch], inputs: Inputs, rows: NamedSharding, *, cut: bool
) -> sums.Sum:
    @devices.outside_mesh
    def add(totals: Any, item: rounds.Round) -> Any:
        position, live = jax.device_put((item.position, item.live), rows)
        return kernel(totals, rounds.Round(item.data, position, live), inputs)

    start = lambda: devices.outside_mesh(_stacked_zeros(rows))(inputs.params)
    totals, weight = sums.over(rounds.share(stream, rows, cut=cut), start, add)
    return sums.Sum(devices.outside_mesh(sum_rows(rows.mesh))(totals), weight)


def pmap_kernel(loss: Loss) -> tuple[Kernel, NamedSharding]:
    """Also returns the sharding of its rows."""
    # No loss names this axis by chance. A mean over it would mix unrelated batches.
    axis, members = "_svrg_batches", jax.local_devices()
    rows = NamedSharding(Mesh(np.array(members), (axis,)), PartitionSpec(axis))
    if not compat.PMAP_TAKES_MESH_ARRAYS:
        return mesh_kernel(loss, rows), rows
    step = functools.partial(_add, loss)
    return jax.pmap(step, axis, in_axes=(0, 0, None), devices=members, donate_argnums=0), rows


def mesh_kernel(loss: Loss, rows: NamedSharding) -> Kernel:
    def on_device(totals: Any, item: rounds.Round, inputs: Inputs) -> Any:
        total, item = jax.tree.map(lambda x: x[0], (totals, item))
        return jax.tree.map(lambda x: x[None], _add(loss, total, item, inputs))

    # With `check_vma`, JAX would sum the gradient of replicated parameters over the devices at
    # every batch, and refuse a scan from a constant carry.
    specs = (rows.spec, rows.spec, PartitionSpec())
    mapped = jax.shard_map(
        on_device, mesh=rows.mesh, in_specs=specs, out_specs=rows.spec, check_vma=False
    )
    return jax.jit(mapped, donate_argnums=0)


@functools.cache
def sum_rows(mesh: Mesh) -> Any:
    """The one reduction across devices: sums a stack's rows, onto every device."""
    return jax.jit(
        lambda stack: jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), stack),
        out_shardings=devices.replicated(mesh),
    )


def _add(loss: Loss, total: Any, item: rounds.Round, inputs: Inputs) -> Any:
    added = summing.add(loss, total, Batch(item.data, item.position), inputs, item.live)
    return added.total, added.weight


@functools.cache
def _stacked_zeros(rows: NamedSharding) -> Any:
    zeros = lambda p: jnp.zeros((rounds.width(rows), *p.shape), precision.wide_dtype(p))
    return jax.jit(lambda params: jax.tree.map(zeros, params), out_shardings=rows)
