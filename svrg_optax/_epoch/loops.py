"""The two ways to take a step on each batch: a `scan` over a stack, or Python over a loader.

Each is a function `loop(start, carry, batches, cache)`, which gives the last carry and the steps'
outputs, stacked. It calls `step(start, carry, batch, stored)` with the batch's entry of the cache.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from svrg_optax._base import checks, offloading
from svrg_optax._passes import devices, processes, stacks
from svrg_optax._passes.batches import NO_BATCHES, Batch
from svrg_optax._passes.partitioned import Partitioning

Step = Callable[[Any, Any, Batch, Any], tuple[Any, Any]]
Loop = Callable[[Any, Any, Iterable[Batch], Any], tuple[Any, Any]]

_AHEAD = 2  # Steps that are queued on the device, and so batches that it holds.


def over_a_stack(step: Step) -> Loop:
    def loop(start: Any, carry: Any, batches: Iterable[Batch], cache: Any) -> tuple[Any, Any]:
        (stack,) = batches
        return stacks.scan(lambda carry, item: step(start, carry, *item), carry, (stack, cache))

    return loop


def over_a_loader(step: Step, partitioning: Partitioning) -> Loop:
    @functools.cache
    def compiled(structure: Any, shardings: tuple[Any, ...]) -> Callable[..., Any]:
        """Left to itself, the compiler would spread replicated parameters like a spread state."""
        placed = jax.tree.unflatten(structure, shardings) if any(shardings) else None
        return partitioning.jit(step, donate_argnums=1, out_shardings=(placed, None))

    def loop(start: Any, carry: Any, batches: Iterable[Batch], cache: Any) -> tuple[Any, Any]:
        outputs = []
        leaves, structure = jax.tree.flatten(carry._replace(state=0, last_loss=0))
        one_step = compiled(structure, tuple(map(_sharding_on_a_mesh, leaves)))
        for batch, stored in zip(batches, cache or itertools.repeat(None), strict=False):
            carry, output = one_step(start, carry, batch, stored)
            outputs.append(output)
            if len(outputs) > _AHEAD and not isinstance(output[0], jax.core.Tracer):
                outputs[-1 - _AHEAD][0].block_until_ready()  # The device still has later steps.
        if not outputs:
            raise ValueError(f"{NO_BATCHES} A loader must start again in each `for` loop.")
        return carry, _stacked(outputs)

    return loop


def copied(tree: Any) -> Any:
    """A loader's steps work in place, and the caller's arrays must outlive them."""
    return devices.like(tree, _copy)


def _copy(tree: Any) -> Any:
    return jax.tree.map(jnp.copy, offloading.fetched(tree))


def _sharding_on_a_mesh(leaf: Any) -> NamedSharding | None:
    sharding = None if checks.is_traced(leaf) else getattr(leaf, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) else None


def _stacked(outputs: list[Any]) -> Any:
    """Through the host, since a program with an operand for each step is slow to compile."""
    is_traced = checks.is_traced(outputs[0])
    if not is_traced:
        outputs = jax.device_get(
            processes.localise(outputs) if jax.process_count() > 1 else outputs
        )

    def stack(path: Any, *values: Any) -> Any:
        if len(shapes := {value.shape for value in values}) > 1:
            raise ValueError(
                f"The aux of `loss_fn` has the shapes {sorted(shapes)} at "
                f"{jax.tree_util.keystr(path[1:]) or 'the root'}, so it cannot be stacked by step. "
                "Reduce it over the batch's examples, to a mean or a sum."
            )
        return jnp.stack(values) if is_traced else jax.device_put(np.stack(values))

    return jax.tree.map_with_path(stack, *outputs)
