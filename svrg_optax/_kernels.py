"""The compiled programs of a full-gradient pass."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax import _precision, _summation

ValueAndGrad = Callable[..., Any]


def accumulate(value_and_grad: ValueAndGrad) -> Callable[..., Any]:
    """Returns the step that adds one batch's gradient, times `weight`, to `total`."""

    def step(total: Any, data: Any, weight: Any, position: Any, shared: Any) -> Any:
        params, args, key = shared
        _, grads = value_and_grad(params, data, args, key, position)
        return _summation.add_weighted(total, grads, weight)

    return step


def accumulate_locally(value_and_grad: ValueAndGrad, mesh: Mesh, axis: str) -> Any:
    """:func:`accumulate` on each device's row of a stack, with no communication."""
    step = accumulate(value_and_grad)

    def on_device(*stacks_and_shared: Any) -> Any:
        *stacks, shared = stacks_and_shared
        # The gradient of a replicated input would be summed over the devices at every batch.
        shared = jax.lax.pcast(shared, axis, to="varying")
        total = step(*jax.tree.map(lambda x: x[0], stacks), shared)
        return jax.tree.map(lambda x: x[None], total)

    row = PartitionSpec(axis)
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(row, row, row, row, PartitionSpec()), out_specs=row
    )
    return jax.jit(mapped, donate_argnums=0)


def stacked_zeros(params: Any, mesh: Mesh, axis: str) -> Any:
    """One accumulator for each position along `axis`."""
    rows = NamedSharding(mesh, PartitionSpec(axis))
    return jax.tree.map(
        lambda p: jnp.zeros(
            (mesh.shape[axis], *jnp.shape(p)), _precision.wide_dtype(p), device=rows
        ),
        params,
    )


@functools.cache
def sum_rows(mesh: Mesh) -> Any:
    """The one reduction across devices: sums a stack's rows, onto every device."""
    return jax.jit(
        lambda stack: jax.tree.map(lambda x: x.sum(axis=0, dtype=x.dtype), stack),
        out_shardings=NamedSharding(mesh, PartitionSpec()),
    )
