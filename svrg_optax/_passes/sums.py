"""Weighted sums of gradients, with a rounding error that barely grows with the stream's length."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks, precision
from svrg_optax._passes import batches, devices, stacks

# Terms are summed in blocks, and then the blocks. One running float32 sum of 10,000 like terms
# is off in its fourth digit.
_BLOCK = 128


class Sum(NamedTuple):
    total: Any  # Of gradients times their weights.
    weight: Any


def over(stream: Iterable[Any], start: Callable[[], Any], add: Callable[[Any, Any], Any]) -> Sum:
    """Folds a stream into `start()`. `add` may donate a total, and returns `(total, weights)`.

    Each item's weights are read just after the next item is dispatched. The device so has work
    while the loader runs, and the loader cannot run ahead and fill the device's memory.
    """
    total, block, weight, pending = None, start(), 0.0, (0.0, 0)
    for index, item in enumerate(stream):
        if index and index % _BLOCK == 0:
            total, block = block if total is None else _add(total, block), start()
        block, weights = add(block, item)
        weight += checked_weight(*pending)
        pending = weights, item.position
    return Sum(block if total is None else _add(total, block), weight + checked_weight(*pending))


def over_a_stack(add: Callable[..., Any], total: Any, state: Any, items: Any) -> tuple[Any, ...]:
    """The same blocks in one loop. `add(total, state, item)` also gives outputs, to be stacked."""
    count = len(jax.tree.leaves(items)[0])
    has_blocks = count > _BLOCK

    def add_to_block(carry: Any, item: Any) -> tuple[Any, Any]:
        (earlier, block, state), (is_full, item) = carry, item
        if has_blocks:
            earlier = jax.tree.map(lambda t, b: jnp.where(is_full, t + b, t), earlier, block)
            block = jax.tree.map(lambda b: jnp.where(is_full, 0, b), block)
        block, state, outputs = add(block, state, item)
        return (earlier, block, state), outputs

    carry = jax.tree.map(jnp.zeros_like, total) if has_blocks else None, total, state
    items = jnp.arange(count) % _BLOCK == 0, items
    (earlier, block, state), outputs = stacks.scan(add_to_block, carry, items)
    return jax.tree.map(jnp.add, earlier, block) if has_blocks else block, state, outputs


def checked_weight(weights: Any, positions: Any) -> Any:
    """Sums the weights of the batches at `positions`. Under `jit`, a bad one gives NaN."""
    if isinstance(weights, jax.core.Tracer):
        return jnp.where(weights >= 0, weights, jnp.nan).sum()
    weights = devices.fetched(weights).ravel().tolist()
    for index, weight in enumerate(weights):
        if not 0 <= weight < np.inf:
            raise ValueError(
                f"`weight_fn` gave {weight} for batch {np.ravel(positions)[index]} in `batches`. "
                "It must give a finite number, 0 or more."
            )
    return sum(weights)


def add_weighted(total: Any, grads: Any, weight: jax.Array) -> Any:
    # Selecting, where multiplying would do, keeps out the NaN of a mean over nothing.
    term = lambda g, dtype: jnp.where(weight == 0, 0, weight.astype(dtype) * g.astype(dtype))
    return jax.tree.map(lambda t, g: t + term(g, t.dtype), total, grads)


def zeros(params: Any) -> Any:
    return devices.like(params, precision.wide_zeros)


def mean(result: Sum) -> Any:
    if not checks.is_traced(result.weight) and not result.weight:
        raise ValueError(batches.NO_BATCHES)
    return _divide(result.total, result.weight)


@devices.outside_mesh
@functools.partial(jax.jit, donate_argnums=0)
def _add(total: Any, block: Any) -> Any:
    return jax.tree.map(jnp.add, total, block)


@devices.outside_mesh
@devices.where_inputs_are
@functools.partial(jax.jit, donate_argnums=0)
def _divide(total: Any, weight: Any) -> Any:
    return jax.tree.map(lambda t: t / jnp.asarray(weight, t.dtype), total)
